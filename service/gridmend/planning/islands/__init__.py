"""Plans for islands: which sources start, and which loads they pick up."""
