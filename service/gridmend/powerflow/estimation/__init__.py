"""State estimation: the loads that best fit all the measurements. Start at `estimator.estimate`.

`readings` sorts the measurements, `prior` says what the loads are expected to be without them, and
`predictions` works out what the meters would read in a power flow. `least_squares` fits the two
together, and `bad_data` finds the meters that do not fit.
"""
