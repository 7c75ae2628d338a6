"""Tiny modular pipelines, with a call for each. They are made anew each time."""

import copy

import diffusers as d

from . import families as f
from .families import SIZE, TEXT, picture


def assemble(blocks, parts, without=()):
    blocks = copy.deepcopy(blocks)
    for name in without:
        blocks.sub_blocks.pop(name)
    pipe = blocks.init_pipeline()
    pipe.update_components(**{name: part for name, part in parts.items() if name in pipe.null_component_names})
    return pipe


def sdxl(**more):
    pipe = assemble(d.StableDiffusionXLAutoBlocks(), f.xl_parts())
    pipe.update_components(**more)
    return pipe, TEXT | SIZE | {"num_inference_steps": 4}


def sdxl_from_an_image():
    pipe, call = sdxl()
    return pipe, call | {"image": picture(), "strength": 0.6, "num_inference_steps": 7}


def flux():
    call = {"max_sequence_length": 8, "num_inference_steps": 4, "stochastic": True}
    return assemble(d.FluxAutoBlocks(), f.flux_parts()), TEXT | SIZE | call


def wan():
    stock, call = f.wan_video()
    blocks = getattr(d, "WanBlocks", None) or d.WanAutoBlocks
    return assemble(blocks(), stock.components, without=["text_encoder"]), dict(call)


MODULAR = {make.__name__: make for make in (sdxl, sdxl_from_an_image, flux, wan)}
