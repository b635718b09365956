"""The chance-constrained restoration of Zhao and Song, with its plans checked in AC."""
