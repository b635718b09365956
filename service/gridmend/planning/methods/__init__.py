"""The published planning methods, one folder each. See docs/methods.md.

To add a method:

1. Write a folder whose `method.plans` has the signature of `registry.Method`. Each plan that it
   yields must have passed the checker, which `sequence.order_steps` sees to. It must also satisfy
   `problem.within_cap`. `robust_ccg/method.py` is a short example.
2. Add its name to `MethodName` in the contracts, and run `make schemas`.
3. In `registry`, add it to `_MODULES`, and tell `check` what it can plan. By default, that is only
   radial restoration. If it plans for ranges of demand, add it to `PLANS_FOR_RANGES`.
"""
