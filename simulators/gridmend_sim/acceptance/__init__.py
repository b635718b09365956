"""A factory acceptance test: fixed cases, fitted to any network and played in virtual time.

`survey` finds the faults and ties that suit each case. Each of the `cases` is a short script that
plays events on a `bench`, and says what must follow. Whatever the plant can show is judged by the
plant, and not by what the service says. `runner` runs the cases, and `report` writes the results.
"""
