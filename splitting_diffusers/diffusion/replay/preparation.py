"""From a stock call to a checked `Replay`."""

from ...basics.batching import default_batch_size
from ...basics.notices import warn
from .call import StockCall
from .checks import Findings, choose_strategy
from .conditions import with_conditions
from .denoisers import with_step_cache
from .lane import Replay
from .memo import Memo
from .nested import tensors
from .strategy import Recall
from .trace import Trace, trace


def traced(call: StockCall, findings: Findings, memo: Memo) -> tuple[StockCall, Trace]:
    """`call` with its conditions found, and what it does for one sample."""
    if name := with_step_cache(call.pipe):
        raise call.refusal(f"its {name} has a cache that reuses results between steps; `disable_cache()` removes it")
    call = with_conditions(call, findings, memo)
    found = trace(call, call.for_one(0), findings, memo)
    if len(found.values) != 1:
        raise call.refusal(
            f"these arguments make {len(found.values)} samples where one was expected. Give lists of one length, "
            "with an entry for each distribution"
        )
    return call, found


def checked_replay(call: StockCall, findings: Findings, max_batch_size: int | None) -> tuple[Replay, int]:
    """The replay, and how many particles a lane should have."""
    memo = Memo()
    call, found = traced(call, findings, memo)
    if not any(segment.is_random for segment in found.segments):
        raise call.refusal("it draws no noise with these arguments, and makes one and the same sample every time")
    calls = [each for segment in found.segments for each in segment.calls]
    if max_batch_size is None:
        sample = max(tensor.numel() for segment in found.segments for tensor in tensors(segment.result))
        max_batch_size = default_batch_size(sample, call.device)
    batch_size = max(1, max_batch_size // max(each.rows for each in calls))
    strategy = choose_strategy(call, found, memo, findings, may_batch=batch_size > 1)
    if strategy.recall is Recall.LOG:
        warn(
            f"The loop of {call.name} keeps a state outside its scheduler, so each path logs its denoiser's outputs. "
            "The samples are exact, but memory grows with the number of steps."
        )
    return Replay(call, found, strategy, memo), batch_size
