"""Users' functions: how they are called, and how a change in them is noticed.

Compiled code is keyed on a `TraceKey`, so it never outlives the code that it was traced from. A
call goes through `UserFunction`, which explains common mistakes and keeps derivatives finite.
"""

from mvjax._compiler.usercode.calling import (
    UserFunction,
    call_plainly,
    is_called_by_engine,
    traced_afresh,
)
from mvjax._compiler.usercode.lambdas import with_shared_lambdas
from mvjax._compiler.usercode.signatures import Signature
from mvjax._compiler.usercode.trace_keys import (
    TraceKey,
    has_user_code,
    refreshing_trace_keys,
    trace_key_of,
)
from mvjax._compiler.usercode.tracer_errors import only_called_directly

__all__ = [
    "Signature",
    "TraceKey",
    "UserFunction",
    "call_plainly",
    "has_user_code",
    "is_called_by_engine",
    "only_called_directly",
    "refreshing_trace_keys",
    "trace_key_of",
    "traced_afresh",
    "with_shared_lambdas",
]
