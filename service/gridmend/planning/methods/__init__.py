"""The published planning methods, one folder each. See docs/methods.md.

To add a method, write a folder whose `method.plans` has the signature of `registry.Method`. Then
add its name to `MethodName` in the contracts, and to `_MODULES` and `check` in `registry`.
"""
