"""The child processes that solve plans and dispatch, and their supervisors."""
