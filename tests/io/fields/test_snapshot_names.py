import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

import quadkeras as qk

TWENTIETHS = [k / 20 for k in range(1, 13)]
QUARTERS = [k / 4 for k in range(12)]
SIGNED = [k / 2 for k in range(-5, 6)]
DAYS = [datetime(2023, 12, 26) + timedelta(days=k) for k in range(12)]
WINTER = [datetime(2024, 1, 26) + timedelta(days=k) for k in range(12)]
MONTHS = [datetime(2023 + k // 12, k % 12 + 1, 1) for k in range(6, 18)]


def write(folder, names):
    """Each file holds its place in `names`."""
    for k, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        np.save(folder / f"{name}.npy", k + np.linspace(0, 0.5, 5))


def order(files, **options):
    return np.asarray(qk.read(files, **options).states[0])[:, 0].tolist()


def spelled(times, form="u_{:g}", point=".", minus="-"):
    return [form.format(t).replace(".", point).replace("-", minus) for t in times]


NUMBERED = {
    **{f"point {x}": (spelled(TWENTIETHS, point=x), TWENTIETHS) for x in [*".p_,-dx", "dot"]},
    **{f"whole times {x}": (spelled(QUARTERS, point=x), QUARTERS) for x in ".p_,-"},
    "always a fraction": (spelled(QUARTERS, "u_{}", "_"), QUARTERS),
    "padded p": (spelled(QUARTERS, "u_{:.2f}", "p"), QUARTERS),
    "significant digits": (spelled(TWENTIETHS, "u_{:#.3g}"), TWENTIETHS),
    "label before": (spelled(TWENTIETHS, "run_1_{:g}", "_"), TWENTIETHS),
    "dotted label before": ([f"case1.{t:g}" for t in TWENTIETHS], TWENTIETHS),
    "counter after a dot": ([f"case1.{k}" for k in range(12)], range(12)),
    "counter in fives": ([f"case1.{k}" for k in range(5, 50, 5)], range(5, 50, 5)),
    "counter in threes": ([f"case1.{k}" for k in range(3, 28, 3)], range(3, 28, 3)),
    "counter after a label": ([f"run_1_{k}" for k in range(12)], range(12)),
    "hyphen": ([f"u-{k}" for k in range(12)], range(12)),
    "negative": (spelled(SIGNED), SIGNED),
    "negative first": (spelled(SIGNED, "{:g}"), SIGNED),
    "negative after a letter": (spelled(SIGNED, "t{:g}"), SIGNED),
    "negative after a hyphen": (spelled(SIGNED, "u-{:g}"), SIGNED),
    "neg": (spelled(SIGNED, "time{:g}", minus="neg"), SIGNED),
    "plus": (spelled(SIGNED, "u{:+g}"), SIGNED),
    "m and p": (spelled(SIGNED, point="p", minus="m"), SIGNED),
    "exponent": ([f"u_{k * 2.5e-5:g}" for k in range(12)], np.arange(12) * 2.5e-5),
    "p and exponent": (spelled(QUARTERS, "u_{:.2E}", "p"), QUARTERS),
    "bare exponent": (["u_5e1", "u_1e2", "u_15e1", "u_2e2"], [50, 100, 150, 200]),
    "a folder a step": ([f"{t:g}/u" for t in QUARTERS], QUARTERS),
}


@pytest.mark.parametrize("case", NUMBERED)
def test_numbers_in_names_give_the_order_and_the_times(tmp_path, case):
    names, times = NUMBERED[case]
    write(tmp_path, names)
    givens = [tmp_path / "**" / "*.npy"] if "/" in names[0] else [tmp_path, tmp_path / "*"]
    for given in givens:
        for options in ({}, {"time": False}):
            assert order(given, dt=0.05, each="step", **options) == list(range(len(names)))
        assert_allclose(qk.read(given, time="name", each="step").times[0], times)


@pytest.mark.parametrize(
    "names",
    [
        ["u_0.1", "u_0.25", "u_0.7"],
        ["u_0p1", "u_0p25", "u_0p7"],
        ["u_0_05", "u_0_1", "u_0_4"],
        ["case1.5", "case1.10", "case1.20", "case1.40"],
        ["u_a", "u_b", "u_c", "u_d"],
        ["xay_u", "xaz_u", "xba_u", "xbb_u"],
        ["u1a", "u1b", "u2a", "u2b"],
        ["init", "u1", "u2", "u_end"],
        [f"u_{1_700_000_000_000_000_000 + k}" for k in range(4)],
        [f"u_{k:06}" for k in range(10100, 10300, 10)],
        *(
            [day.strftime(form) for day in days]
            for days in (DAYS, WINTER)
            for form in ("u_%Y-%m-%d", "u_%Y%m%d", "u_%Y.%m.%d", "u_%y%m%d", "%Y_%m_%d_%H%M")
        ),
        [f"u_{day.year}.{day.month}.{day.day}" for day in DAYS],
        [day.strftime("u_%m-%d-%Y") for day in WINTER],
        [day.strftime("u_%m-%d") for day in WINTER],
        ["day1_hour6", "day1_hour18", "day2_hour6"],
        ["u_1", "u_2", "u_4", "u_8", "u_16"],
        ["u_5", "u_10", "u_30"],
        [f"u_{k // 4 + 8:02}-{k % 4 * 15:02}-00" for k in range(12)],
        [f"u_{k // 6 + 8:02}{k % 6 * 10:02}00" for k in range(12)],
    ],
    ids=lambda names: names[1],
)
def test_uneven_numbers_letters_and_dates_keep_their_order(tmp_path, names):
    write(tmp_path, names)
    assert order(tmp_path / "*", dt=1, time=False, each="step") == list(range(len(names)))


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["case1.1", "case1.2", "case1.4", "case1.16"], "two ways"),
        (["u_0_1", "u_0_25", "u_0_7"], "two ways"),
        (["case0.1", "case0.2", "case0.4", "case0.16"], "two ways"),
        (["u_neg3", "u_neg2", "u_neg1"], "two ways"),
        (["u_1", "u_01", "u_2"], "same number"),
        (["u_005", "u_01", "u_015", "u_02"], "without their point"),
        (["u_1", "u_125", "u_15", "u_175"], "without their point"),
        (["hour6_day1", "hour18_day1", "hour6_day2"], "shorter unit"),
        (["u_0600_20240101", "u_1800_20240101", "u_0600_20240102"], "year is not their first"),
        ([day.strftime("u_%d-%m") for day in WINTER], "year is not their first"),
        ([day.strftime("u_%m-%d") for day in DAYS], "year is not their first"),
        *(
            ([day.strftime(form) for day in DAYS], "year is not their first")
            for form in ("u_%d-%m-%Y", "u_%m_%d_%Y", "u_%d.%m.%y", "u_%d%m%Y", "u_%d%m%y")
        ),
        ([day.strftime("u_%d-%m-%Y_%H%M") for day in WINTER], "year is not their first"),
        ([day.strftime("u_%m-%Y") for day in MONTHS], "year is not their first"),
        ([day.strftime("u_%b") for day in MONTHS], "alphabetical"),
        ([day.strftime("u_%d%b%Y") for day in WINTER], "alphabetical|the series"),
        (["u_500ms", "u_750ms", "u_1s", "u_2s"], "alphabetical|the series"),
    ],
    ids=lambda x: x[1] if isinstance(x, list) else "",
)
def test_names_that_leave_the_order_in_doubt_are_refused(tmp_path, names, cause):
    write(tmp_path, names)
    for given in (tmp_path, tmp_path / "*"):
        for options in ({}, {"time": False}, {"time": "name"}):
            with pytest.raises(ValueError, match=cause):
                qk.read(given, dt=1, each="step", **options)
    files = [{"name": f"{name}.npy", "time": k} for k, name in enumerate(names)]
    (tmp_path / "u.npy.series").write_text(json.dumps({"files": files}))
    assert order(tmp_path) == list(range(len(names)))


def test_a_few_alphabetical_words_draw_a_warning(tmp_path):
    write(tmp_path, ["first", "second", "third"])
    with pytest.warns(UserWarning, match="alphabetical"):
        assert order(tmp_path, dt=1, time=False) == [0, 1, 2]


def test_a_file_that_is_named_like_the_series_is_not_left_out_in_silence(tmp_path):
    write(tmp_path, ["u_250ms", "u_500ms", "u_750ms", "u_1s", "u_mean"])
    with pytest.warns(UserWarning, match="Left out u_1s.npy, whose"):
        assert order(tmp_path, dt=0.25) == [0, 1, 2]


def test_a_list_of_two_series_keeps_their_order(tmp_path):
    names = ["spinup_1", "spinup_2", "main_1", "main_2"]
    write(tmp_path, names)
    paths = [tmp_path / f"{name}.npy" for name in names]
    assert order(paths, dt=1, time=False, each="step") == [0, 1, 2, 3]


def test_times_in_the_files_settle_doubtful_names(tmp_path):
    for t in (1.1, 1.25, 1.7):
        np.savez(tmp_path / f"u_{t}.npz", t=t, u=t + np.arange(5.0))
    assert order(tmp_path) == [1.1, 1.25, 1.7]


def test_times_that_contradict_the_names_are_refused(tmp_path):
    for k, t in enumerate([0, 2, 1, 3]):
        np.savez(tmp_path / f"u{k}", t=t, u=t + np.arange(5.0))
    for options in ({}, {"dt": 1}):
        with pytest.raises(ValueError, match=r"u1.npz comes before u2.npz") as refusal:
            qk.read(tmp_path, **options)
        assert "False" not in str(refusal.value)
    with pytest.warns(UserWarning, match=r"u1.npz comes before u2.npz"):
        assert order(tmp_path, dt=1, time=False) == [0, 2, 1, 3]
