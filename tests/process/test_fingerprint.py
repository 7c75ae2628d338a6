import pytest
import torch

from splitting_diffusers import SDE, sample
from splitting_diffusers.basics.fingerprints import differences

# As version 0.1.0 stored them in run folders.
STORED = [
    {
        "times": "6d63365487c018b6",
        "initial": [-1.36839, 2.99849, -1.9477, 0.210466],
        "drift": [1.72965, -2.17897, 2.46416, 0.0519258],
        "diffusion": [0.450952, 0.674491, 0.604247, 0.167475],
    },
    {
        "times": "fb249a7062df673c",
        "initial": [0.193265, 0.289067, 0.258963, 0.0717748],
        "drift": [-0.66042, 1.3582, -0.882447, 0.191651],
        "diffusion": [-0.0684193, 0.149925, -0.0973852, 0.0105233],
    },
]


def fingerprint(**changes):
    arguments = {"drift": lambda t, x: -2 * x, "diffusion": lambda t, x: 1.0, "initial": [500.0, 0.0], "shape": (2,)}
    return SDE(**arguments | {"t1": 1.0, "num_steps": 64} | changes).fingerprint()


def test_stored_fingerprints_still_match():
    first = SDE(lambda t, x: t - x, lambda t, x: 0.7, lambda z: z.mul_(2), (2,), 1.0, 5)
    second = SDE(lambda t, x: x.sin(), lambda t, x: x[..., None] * t, 0.3, (2,), times=[0, 0.1, 0.5])
    for stored, process in zip(STORED, (first, second), strict=True):
        now = process.fingerprint()
        assert stored.keys() <= now.keys()
        assert differences(stored, now, 1e-4) == []


@pytest.mark.parametrize(
    "change",
    [
        {"drift": lambda t, x: -2 * x + (t < 0.01)},
        {"drift": lambda t, x: -2 * x + (abs(t - 50 / 64) < 0.01)},
        {"drift": lambda t, x: -2.0001 * x},
        {"drift": lambda t, x: -2 * x + ((x - 500).abs() < 1)},
        {"drift": lambda t, x: -2 * x * (1 + (x < -20))},
        {"drift": lambda t, x: -2 * x + torch.tensor([0.0, 1e-3])},
        {"diffusion": lambda t, x: 1.0001},
        {"diffusion": lambda t, x: 1.0 + (t > 0.98)},
        {"diffusion": [[1.0], [1.0]]},
        {"initial": [500.0, 1e-3]},
    ],
)
def test_any_change_is_noticed(change):
    assert set(differences(fingerprint(), fingerprint(**change), 1e-3)) & {"coefficients", "start"}


def test_a_change_in_the_spread_of_a_distant_start_is_noticed():
    narrow, wide = fingerprint(initial=lambda z: 1e4 + z), fingerprint(initial=lambda z: 1e4 + 1.01 * z)
    assert "start" in differences(narrow, wide, 1e-3)


def test_other_rounding_is_no_change():
    rounded = fingerprint(drift=lambda t, x: -(x / 3) * 6, diffusion=lambda t, x: t.cos() ** 2 + t.sin() ** 2)
    assert differences(fingerprint(), rounded, 1e-3) == []


def test_a_model_that_guards_its_domain_resumes_and_another_is_refused(tmp_path):
    def run(rate):
        def drift(t, x):
            assert torch.allclose(x.sum(1), torch.tensor(1.0))
            return rate * (x.flip(1) - x)

        process = SDE(drift, [[0.1], [-0.1]], [0.5, 0.5], t1=1.0, num_steps=4)
        return sample(process, batch_size=8, output_dir=tmp_path).values

    assert torch.equal(run(1.0), run(1.0))
    with pytest.raises(ValueError, match=r"other settings.*coefficients"):
        run(1.1)
