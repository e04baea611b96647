"""Running a one-cell function over many cells. Only this package knows the platform."""
