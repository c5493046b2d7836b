"""Users' functions: how they are called, and how a change in them is noticed.

Compiled code is keyed on an `Edition`, so it never outlives what it was traced from. A call goes
through `UserFunction`, which explains first mistakes and keeps derivatives finite.
"""
