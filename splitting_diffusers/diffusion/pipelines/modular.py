"""diffusers' `ModularPipeline`, made to look like any other stock pipeline.

Its call runs *blocks* on a *state*. It takes whatever inputs the blocks declare, and returns the state or the entries
that `output` names. `adapted` gives it named parameters, an output with the samples first, and the members of a
`DiffusionPipeline`, so that the same code replays both. Nothing is imported from diffusers' modular package until a
user has such a pipeline, because older versions warn on that.
"""

import copy
import logging
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from functools import cache
from inspect import Parameter
from typing import Any

import diffusers
from diffusers import DiffusionPipeline

from ...basics.checks import suggestion, warn
from ...splitting.hub import HUB_OPTIONS

# The names under which blocks leave what they have decoded. The first that a pipeline has holds its samples.
_MEDIA = ("images", "videos", "audios", "audio", "sound")
# `update_components` and saving write to these.
_RECORDS = ("_component_specs", "_config_specs", "_internal_dict")
_FOR_THE_INDEX = (*HUB_OPTIONS, "proxies", "trust_remote_code", "components_manager", "collection", "workflow")
_NOT_FOR_COMPONENTS = ("revision", "components_manager", "collection")
_OWN_PARAMETERS = ("state", "output")
_ADDED = ("weights", "nfe", "samples", "explanation", "field")

_is_replaying = ContextVar("is_replaying", default=False)


class ModularOutput(dict[str, Any]):
    """The samples and their like by name. `returned` is what the stock call would have given."""

    returned: Any


class ModularCall:
    """What an adapted class has before the members of its modular one."""

    modular_class: Any
    _is_private_copy = False
    # A `DiffusionPipeline` would note a new component in its own format.
    __setattr__ = object.__setattr__

    def call_parameters(self) -> dict[str, Parameter]:
        inputs = {each.name: each.default for each in _blocks(self).inputs if each.name}
        defaults = dict.fromkeys(_OWN_PARAMETERS) | inputs
        return {name: Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, default=each) for name, each in defaults.items()}

    def __call__(
        self,
        state: Any = None,
        output: str | Sequence[str] | None = None,
        return_dict: bool = True,
        in_state: Sequence[tuple[str, str | None]] = (),
        **inputs: Any,
    ) -> Any:
        """`in_state` lists the `inputs` that `unpacked` took from a state, each with its `kwargs_type`."""
        if in_state:
            state = diffusers.modular_pipelines.PipelineState()
            values = {name: inputs.pop(name) for name in dict(in_state) if name in inputs}
            for name, kind in in_state:
                if name in values:
                    state.set(name, values[name], kind)
        if self._is_private_copy:
            _set_blocks(self, _copied(_blocks(self), {"disable": True}))
            _is_replaying.set(True)  # Such a call has a thread and a context of its own.
        state = self.modular_class.__call__(self, state, **inputs)
        names = [output] if isinstance(output, str) else output or _default_outputs(_blocks(self), state)
        if self._is_private_copy and names[0] not in state.values:
            hint = suggestion(names[0], [name for name in state.values if name])
            raise ValueError(f"The pipeline has no output named {names[0]!r}.{hint}")
        fields = ModularOutput(state.get(names))
        fields.returned = state if output is None else state.get(output)
        return fields if return_dict else tuple(fields.values())

    def set_progress_bar_config(self, **config: Any) -> None:
        self._progress_bar_config = config
        _set_blocks(self, _copied(_blocks(self), config))


def is_modular(pipeline_class: Any) -> bool:
    return any(base.__name__ == "ModularPipeline" for base in getattr(pipeline_class, "__mro__", ()))


@cache
def adapted(modular_class: Any) -> Any:
    """A `DiffusionPipeline` in which the members of `modular_class` come first. It has that name, which is saved."""
    logging.getLogger(diffusers.ModularPipeline.__module__).addFilter(_is_worth_logging)
    members = {"modular_class": modular_class, "__module__": __name__}
    return type(modular_class.__name__, (ModularCall, modular_class, DiffusionPipeline), members)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Each enclosing block logs the traceback of an error and raises it again. The checks cause errors on purpose."""
    return record.levelno < logging.ERROR or not _is_replaying.get()


def with_components(stock: Any, replacements: Mapping[str, Any]) -> Any:
    """A copy of a modular pipeline that shares its components, apart from the `replacements`."""
    own = object.__new__(getattr(stock, "modular_class", type(stock)))
    vars(own).update(vars(stock), **{name: copy.deepcopy(vars(stock)[name]) for name in _RECORDS})
    for name in replacements.keys() - {*own.components, *own.config}:
        raise ValueError(f"{type(stock).__name__} has no component or setting {name!r}.")
    own.update_components(**replacements)
    return own


def load_modular(pipeline_class: Any, name: str, keywords: Mapping[str, Any]) -> Any:
    """The pipeline with its components loaded. `keywords` may give components, and say how to load the others."""
    pipe = pipeline_class.from_pretrained(name, **{key: keywords[key] for key in keywords.keys() & _FOR_THE_INDEX})
    given = {key: value for key, value in keywords.items() if key in pipe.components or key in pipe.config}
    options = {key: value for key, value in keywords.items() if key not in (*given, *_NOT_FOR_COMPONENTS)}
    pipe.update_components(**given)
    specs = {key: pipe.get_component_spec(key) for key in pipe.null_component_names if key not in given}
    if (revision := keywords.get("revision")) is not None:
        # An index may also name components in other repositories, which have revisions of their own.
        here = [key for key, spec in specs.items() if spec.pretrained_model_name_or_path == name and not spec.revision]
        options["revision"] = dict.fromkeys(here, revision)
    wanted = [key for key, spec in specs.items() if spec.pretrained_model_name_or_path]
    pipe.load_components(**options | ({} if options.get("workflow") else {"names": wanted}))
    return pipe


def unpacked(pipe: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """`arguments` with one of its own for each input in a `state`, or in a group such as `denoiser_input_fields`.

    Each can then be divided among the conditions, repeated for a batch, and compared when a run resumes.
    """
    own, groups = dict(arguments), _groups(pipe)
    state, output = own.pop("state", None), own.get("output")
    if output and (output if isinstance(output, str) else output[0]) not in _MEDIA:
        own.setdefault("output_type", "pt")  # The default would turn latents into pictures.
    values = {} if state is None else dict(state.values)
    kinds = [] if state is None else [(name, kind) for kind, names in state.kwargs_mapping.items() for name in names]
    for kind in groups & own.keys():
        group = own.pop(kind)
        values |= group
        kinds += [(name, kind) for name in group]
    untagged = (values.keys() & pipe.call_parameters().keys()) - dict(kinds).keys() - own.keys()
    listed = (*dict.fromkeys(kinds), *((name, None) for name in sorted(untagged)))
    in_state = tuple((name, kind) for name, kind in listed if name != "generator" and name in values)
    return {name: values[name] for name, _ in in_state} | own | ({"in_state": in_state} if in_state else {})


def known_inputs(pipe: Any, arguments: Mapping[str, Any], ours: Sequence[str]) -> dict[str, Any]:
    """`arguments` without those that no block takes. The stock call warns of them too. A misspelt option raises."""
    known = {*pipe.call_parameters(), *_groups(pipe), *ours}
    for name in arguments.keys() - known:
        if hint := suggestion(name, ours):
            raise TypeError(f"Unknown option {name!r}: none of the pipeline's blocks takes it.{hint}")
        warn(f"None of the pipeline's blocks takes {name!r}, so it is ignored.{suggestion(name, known)}")
    state, output = arguments.get("state"), arguments.get("output")
    if state is not None and not isinstance(state, diffusers.modular_pipelines.PipelineState):
        raise TypeError(
            f"`state` must be a PipelineState, got {type(state).__name__}. Give inputs by name, as prompt=."
        )
    if output is not None and not (isinstance(output, str | list | tuple) and output):
        raise TypeError(f"`output` must be the name of an output, or a list of names, got {output!r}.")
    return {name: value for name, value in arguments.items() if name in known}


def as_returned(stock_output: Any, ours: Any) -> Any:
    """What a plain call returns: `ours`, unless the pipeline is modular. A state gets our fields as attributes."""
    if not isinstance(stock_output, ModularOutput):
        return ours
    if isinstance(stock_output.returned, diffusers.modular_pipelines.PipelineState):
        vars(stock_output.returned).update({name: getattr(ours, name) for name in _ADDED})
    return stock_output.returned


def structure(pipe: Any) -> list[Any]:
    """The classes of the blocks, nested as they are, and the settings that they read from the pipeline."""

    def names(block: Any) -> list[Any]:
        return [type(block).__name__, *map(names, getattr(block, "sub_blocks", {}).values())]

    return [names(_blocks(pipe)), {each.name: pipe.config.get(each.name) for each in _blocks(pipe).expected_configs}]


def _groups(pipe: Any) -> set[str]:
    return {each.kwargs_type for each in _blocks(pipe).inputs if each.kwargs_type}


def _default_outputs(blocks: Any, state: Any) -> list[str]:
    """What the blocks decode or, if they have no decoder, the latents."""
    made = {each.name for each in blocks.intermediate_outputs if state.get(each.name or "") is not None}
    return [name for name in _MEDIA if name in made] or ["latents"]


def _blocks(pipe: Any) -> Any:
    """Newer versions keep them private, and their `blocks` is a deep copy."""
    return vars(pipe)["_blocks" if "_blocks" in vars(pipe) else "blocks"]


def _set_blocks(pipe: Any, blocks: Any) -> None:
    vars(pipe)["_blocks" if "_blocks" in vars(pipe) else "blocks"] = blocks


def _copied(block: Any, bar_config: Mapping[str, Any]) -> Any:
    """A shallow copy of `block` and of those in it, whose progress bars have these settings."""
    own = copy.copy(block)
    vars(own)["_progress_bar_config"] = dict(bar_config)
    inner = {id(each): _copied(each, bar_config) for each in getattr(block, "sub_blocks", {}).values()}
    # An older version lists them a second time, by the input that chooses each.
    for name in vars(block).keys() & {"sub_blocks", "trigger_to_block_map"}:
        table = vars(block)[name]
        vars(own)[name] = type(table)((key, inner.get(id(each), each)) for key, each in table.items())
    return own
