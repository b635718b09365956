"""The checks of `gridmend doctor`, which examine an installation and change nothing."""
