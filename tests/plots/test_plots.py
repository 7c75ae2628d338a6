import io

import numpy as np
import pytest
from scipy import stats

from splitting_diffusers import Allocation, WeightedSamples, plots, sample

from ..chains import ou, ou_deviation, seed


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png")
    return figure.axes


def test_profile_over_variance():
    lines, bars = drawn(plots.profile(Allocation.from_variance([[1.0, 9.0]], split_steps=[5], num_steps=10)))
    assert lines.patches[0].get_data().values == pytest.approx([1, 3])
    assert [bar.get_height() for bar in bars.patches] == pytest.approx([10, 90])
    assert len(drawn(plots.profile(Allocation.uniform(1.2, 4)))) == 1


def test_cdf_with_its_band():
    samples = sample(ou(shape=(2,)), 40_000, split=False, generator=seed(0))
    (axes,) = drawn(plots.cdf(samples, lambda x: x[:, 0]))
    x, y = axes.lines[0].get_data()
    assert np.abs(np.asarray(y) - stats.norm.cdf(x / ou_deviation())).max() < 0.03
    assert len(axes.collections) == 1
    with pytest.raises(ValueError, match="one number for each sample"):
        plots.cdf(samples)


def test_error_by_budget_keeps_labels_as_text():
    labels = [r"$\broken{$", "_mine"]
    (axes,) = drawn(plots.error_by_budget([10, 100], dict(zip(labels, ([3, 1], [[2, 4], [1, 2]]), strict=True))))
    assert [text.get_text() for text in axes.get_legend().get_texts()] == labels


def test_trees_have_an_image_at_every_node(pipe):
    with pytest.raises(ValueError, match="has an allocation"):
        plots.trees(pipe, num_inference_steps=8)
    pipe.allocation = Allocation(num_steps=8, split_steps=(2, 5), profile=(1, 2, 8))
    assert [len(axes.artists) for axes in drawn(plots.trees(pipe, 2, num_inference_steps=8))] == [15, 15]


@pytest.mark.parametrize("values", [[2.0] * 9, [1.0, 2.0], [*range(9), np.inf], [1.7e9 + k for k in range(9)]])
def test_cdf_of_constant_few_infinite_or_offset_samples(values):
    (axes,) = drawn(plots.cdf(WeightedSamples(values), level=0.999))
    x, y = map(np.asarray, axes.lines[0].get_data())
    assert y == pytest.approx((np.array(values)[:, None] <= x).mean(0)) and y[0] == 0 < y[-1]
    assert [band.get_label() for band in axes.collections] == ["99.9% band, pointwise"] * (len(values) > 3)
