"""The convex relaxations of Hijazi and Thiebaux, for radial and for meshed networks."""
