"""Results print briefly, and text in them stays text."""

import pickle
from html.parser import HTMLParser

import pytest
import torch

from splitting_diffusers import SDE, Allocation, Ensembles, WeightedSamples, estimate
from splitting_diffusers.basics.printing import Printout

from ..chains import seed

HOSTILE = "<script>alert('$x$')</script> & \x1b[2J"


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(result if isinstance(result, str) else result._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += f"{data} "


def lines(result, most):
    found = repr(result).splitlines()
    assert str(result) == repr(result) and len(found) <= most and max(map(len, found)) <= 100
    return found


def normal(*shape):
    return WeightedSamples(torch.randn(50, *shape, generator=seed(0)))


@pytest.fixture(scope="module")
def answer():
    walk = SDE(lambda t, x: -x, 1.0, torch.ones(3), t1=1.0, num_steps=8)
    return estimate(walk, lambda x: x, budget=2_000, coupling="independent", generator=seed(0))


def test_a_few_values_print_in_aligned_rows_with_their_intervals():
    mean = normal(2, 3).mean()
    title, *table = lines(mean, 8)
    assert title == "Estimate(shape (2, 3))" and len(set(map(len, table))) == 1
    index, numbers = table[-1].split("]")
    expected = [float(each[1, 2]) for each in (mean.value, mean.stderr, *mean.interval())]
    assert index.strip() == "[1, 2"
    assert [float(word) for word in numbers.replace("±", "").split()] == pytest.approx(expected, abs=0.02)
    assert Page(mean).text.split() == repr(mean).split()


def test_each_row_has_the_digits_of_its_own_scale():
    mean = normal(3).map(lambda x: x.double() * torch.tensor([1e-12, 0.0, 1.0]) + torch.tensor([0, 5, 2**40])).mean()
    tiny, constant, huge = (line.split() for line in lines(mean, 5)[2:])
    assert float(tiny[1]) == pytest.approx(float(mean.value[0]), abs=1e-14)
    assert constant[1:] == ["5", "±", "inf", "-inf", "inf"]
    assert float(huge[1]) == pytest.approx(float(mean.value[2]), abs=0.01)


def test_an_image_prints_only_its_range():
    mean = normal(3, 32, 32).mean()
    _, _, value, error = (line.split() for line in lines(mean, 4))
    ends = [float(each) for each in mean.value.aminmax()]
    assert [float(value[1]), float(value[3])] == pytest.approx(ends, abs=0.01)
    assert float(error[3]) == pytest.approx(float(mean.stderr.max()), abs=0.01)


@pytest.mark.parametrize("size", [2, 200])
def test_values_without_an_error_bar_print(size):
    title, *table = lines(WeightedSamples(torch.full((2, size), 7.0)).mean(), 4)
    assert "too few independent groups" in title and table[-1].endswith(" 7")


def test_many_conditions_and_many_splits_are_abridged():
    table = lines(Ensembles([normal(2)] * 1000), 9)
    assert table[5].strip() == "(994 more)" and table[-1].split() == ["[999]", "50", "(2,)", "50", "0"]
    assert repr(Ensembles()) == "Ensembles([])" and repr(Ensembles([1])) == "Ensembles([1])"
    assert "(462 more)" in "".join(lines(Allocation.uniform(1.01, 500), 43))


def test_an_answer_wraps_its_explanation_and_loses_no_word(answer):
    assert max(map(len, answer.explanation.splitlines())) > 100
    assert " ".join(answer.explanation.split()) in " ".join(" ".join(lines(answer, 20)).split())


@pytest.mark.parametrize(("kind", "words"), [("pil", "PIL image of"), ("np", "ndarray of shape"), ("pt", "Tensor of")])
def test_a_pipelines_output_names_its_entries(pipe, kind, words):
    out = pipe(batch_size=30, num_inference_steps=2, output_type=kind)
    title, images, *others = lines(out, 4)
    assert title == "SplittingPipelineOutput(nfe=60)" and words in images and "30" in images
    assert [line.split()[0] for line in others] == ["weights", "samples"]
    assert repr(pickle.loads(pickle.dumps(out))) == repr(out)


def test_users_text_stays_text(pipe, answer, monkeypatch):
    for result in (answer, Ensembles([normal(2)]), pipe(batch_size=1, num_inference_steps=2)):
        monkeypatch.setattr(result, "explanation", HOSTILE)
        page = Page(result)
        assert "script" not in page.tags and "<script>alert('$x$')</script> &" in page.text
        assert "\x1b" not in repr(result) and "\\x1b[2J" in repr(result)
    page = Page(Printout(HOSTILE, [[HOSTILE]], [HOSTILE]).html())
    assert "script" not in page.tags and page.text.count(HOSTILE) == 3
    assert "script" in Page(f"<pre>{HOSTILE}</pre>").tags
