"""Choosing the quickest strategy that gives the stock pipeline's samples, or refusing the pipeline.

A *dry* rehearsal makes up the denoisers' outputs. It costs no rows, runs every step, and tells what the pipeline's own
code does. A *trial* then runs three steps with the real denoisers, and tells whether they treat each row on its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import cycle

from ..lanes.lane import Replay
from ..lanes.strategy import Layout, Recall, Strategy
from ..lanes.trace import Acquaintance
from ..nested import outline
from ..stock.call import StockCall, Way, is_prompt
from .kinds import call_kind, model_kind
from .rehearsal import Cast, Rehearsal, Script

_TRIAL_SEGMENTS = 3
_LAYOUTS = ((Layout.TILED, Layout.TILED), (Layout.GROUPED, Layout.TILED), (Layout.GROUPED, Layout.GROUPED))


@dataclass
class Findings(Acquaintance):
    """What a pipeline keeps between calls, so that each kind of call is checked once."""

    varying: dict[object, tuple[str, ...]] = field(default_factory=dict)
    array_types: dict[object, str] = field(default_factory=dict)
    rehearsed: dict[object, Strategy] = field(default_factory=dict)
    objections: dict[object, str | None] = field(default_factory=dict)


def choose_strategy(replay: Replay, findings: Findings, may_batch: bool) -> Strategy:
    call, trace = replay.call, replay.trace
    course = tuple((tuple(segment.draws), tuple(call[:2] for call in segment.calls)) for segment in trace.segments)
    kind = (
        call_kind(call, call.for_one(0)),
        course,
        bool(trace.wiring.unsteady),
        trace.callbacks_act,
        call.varying,
        may_batch,
    )
    if kind not in findings.rehearsed:
        dry = Rehearsal(replay, len(trace.segments))
        alone = _for_one_particle(dry)
        batched = (each for each in _batched(call, alone) if may_batch and not _objection(dry, each, forks=3))
        findings.rehearsed[kind] = next(batched, alone)
    best = findings.rehearsed[kind]
    trial = Rehearsal(replay, min(_TRIAL_SEGMENTS, len(trace.segments)), tally=findings)
    outputs = frozenset((call.name, outline(call.template)) for segment in trace.segments for call in segment.calls)
    for strategy in (best, Strategy(best.recall, best.overlaps)):
        key = model_kind(call), outputs, strategy
        if key not in findings.objections:
            findings.objections[key] = _trial_objection(trial, strategy)
        if findings.objections[key] is None:
            return strategy
    raise call.refusal(f"its denoiser does not give the same output when a call is resumed: {findings.objections[key]}")


def _for_one_particle(dry: Rehearsal) -> Strategy:
    trace = dry.replay.trace
    # What a call does to the networks is out of a dry rehearsal's sight, and a callback may be what does it.
    steady = not trace.wiring.unsteady
    may_skip = steady and not trace.callbacks_act
    candidates = [Strategy(recall, steady) for recall in Recall if may_skip or recall is not Recall.SNAPSHOT]
    candidates += [Strategy(Recall.LOG, overlaps=False)] * steady
    objection = None
    for strategy in candidates:
        if strategy.recall is Recall.LOG and trace.differentiates:
            objection = "its loop carries a gradient of the denoiser across `scheduler.step`"
        elif (objection := _objection(dry, strategy, forks=8)) is None:
            return strategy
    raise dry.replay.call.refusal(f"a call cannot be resumed half way: {objection}")


def _batched(call: StockCall, alone: Strategy) -> Iterator[Strategy]:
    """The ways to batch, the best first."""
    mixing = [(Way.REPEAT, True)] if call.num_conditions > 1 else []
    for way, mixes in mixing + [(way, False) for way in call.ways]:
        for layout, denoiser_layout in _LAYOUTS:
            yield replace(alone, way=way, layout=layout, denoiser_layout=denoiser_layout, mixes=mixes)


def _objection(dry: Rehearsal, strategy: Strategy, forks: int) -> str | None:
    """Fork at about `forks` steps from the first to the last, with a second lane that waits beside the forked one."""
    last = dry.length - 1
    points = sorted(
        {1 + (last - 1) * number // forks for number in range(forks + 1)} | {min(2, last), max(1, last - 1)}
    )
    regroupings: list[list[Cast]] = [[(0,), (1,)]] if strategy.way is None else [[(1,), (0,)], [(1, 0, 0), (1,)]]
    start: list[Cast] = [(0,), (1,)] if strategy.way is None else [(0, 1)]
    # Decoding is costly, so few particles take the last step.
    end: list[Cast] = [(0,)] if strategy.way is None else [(1, 0)]
    script: Script = {0: start} | dict(zip(points, cycle(regroupings))) | {last: end}
    return dry.objection(strategy, _pair(dry.replay.call, strategy), script)


def _trial_objection(trial: Rehearsal, strategy: Strategy) -> str | None:
    script: dict[int, list[Cast]] = {0: [(0, 1)], 1: [(1, 0)], 2: [(0, 1)]}
    if strategy.way is None:
        script = {0: [(0,), (1,)], 2: [(0,), (1,)]}
    return trial.objection(strategy, _pair(trial.replay.call, strategy), script)


def _pair(call: StockCall, strategy: Strategy) -> tuple[int, int]:
    """The conditions to check with: those of the shortest and the longest prompt, since a batch may pad them."""
    prompts = [call.arguments[name] for name in call.varying if is_prompt(name)]
    texts = next((each for each in prompts if isinstance(each, list) and len(each) == call.num_conditions), None)
    order = sorted(range(call.num_conditions), key=lambda number: len(texts[number]) if texts else 0)
    return order[0], order[-1 if strategy.mixes or strategy.way is None else 0]
