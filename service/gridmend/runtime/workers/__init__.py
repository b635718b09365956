"""The child processes that compute plans and dispatch, and the classes that supervise them."""
