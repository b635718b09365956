"""Islands by the method of Wang et al.: a tree first, then loads by convex relaxation."""
