import re
from importlib import metadata

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspde
from jaxspde.cli import values
from jaxspde.cli.flags import parse
from jaxspde.preprocessing import FAULTS

READING = "--variable --axes --boundary --dt --dx --inputs --missing --endpoint"
READING += " --index --no-index --sheet --decimal --dates --times --positions --crop --bin"
START = "--start --variable --axes --frame --inputs"
RUNS = "--steps --boundary --stepper --realizations --seed --out"
FLAGS = {
    "": "--version",
    "inspect": READING,
    "discover": f"{READING} --units --terms --diffusion-terms --force --known --inclusion --prior --pip-threshold "
    "--sindy-threshold --method --moments --assume --seed --hold-out --report --json --out "
    "--vary --time-order --parameters --hidden --incompressible",
    "fit": f"{READING} --units --drift --parameters --diffusion-terms --assume --seed --hold-out --report --json --out "
    "--incompressible",
    "check": f"{READING} --report --figure --seed",
    "export": "--report --figure --table --sympy --latex",
    "simulate": f"--drift --diffusion --noise --nodes --length --dt --save-every {START} {RUNS} "
    "--noise-correlation --noise-time --time-order --incompressible",
    "predict": f"--continue --substeps --mean {START} {RUNS}",
}


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags_are_pinned(run, command):
    status, out, _ = run(f"{command} --help")
    usage = out.split("\n\n")[0]
    assert status == 0 and out.isascii()
    assert sorted(re.findall(r"--[a-z-]+", usage)) == sorted(FLAGS[command].split())


def test_no_arguments_list_the_commands(run):
    assert "{discover,fit,inspect,simulate,predict,check,export}" in run("").out


def test_version(run):
    assert run("--version") == (0, f"jaxspde {metadata.version('jaxspde')}\n", "")


def test_values_may_begin_with_a_minus_sign():
    args = parse(["simulate", "--drift", "-u*u_x", "--start", "-sin(x)", "--frame", "-1", "--out", "a.npz"])
    assert (args.drift, args.start, args.frame) == (["-u*u_x"], "-sin(x)", -1)
    assert parse(["inspect", "a", "--missing", "-1e30,-2"]).missing == [-1e30, -2]


def test_lists_may_be_repeated():
    assert parse(["discover", "--force", "u,u^2", "a", "--force", "u_xx"]).force == ["u", "u^2", "u_xx"]


NESTED = st.recursive(
    st.sampled_from(["u", "v_xx", "u^2*v"]),
    lambda inner: st.lists(inner, min_size=1).map(lambda p: f"f({', '.join(p)})"),
)


@given(st.lists(NESTED, min_size=1, max_size=5))
def test_splitting_undoes_joining(terms):
    assert values.items(" , ".join(terms)) == terms


@given(st.text("abdeghilnoprstuw0129.,:=() -", max_size=20))
def test_any_text_gives_a_value_or_a_value_error(text):
    for read in (values.boundary, values.noise, values.missing, values.endpoint, values.counts, values.seed):
        try:
            assert read(text) is not None
        except ValueError as error:
            assert str(error).endswith(".")


@pytest.mark.parametrize(
    "text, shape, meant",
    [
        ("Neumann", 8, "neumann"),
        ("neumann:dirichlet(1)", 8, ("neumann", jaxspde.Dirichlet(1.0))),
        ("robin(2, 1, 0.5)", (8, 8), jaxspde.Robin(2.0, 1.0, 0.5)),
        ("periodic,open:neumann(-1)", (8, 8), ("periodic", ("open", jaxspde.Neumann(-1.0)))),
    ],
)
def test_boundaries(text, shape, meant):
    assert jaxspde.Grid(shape, 1.0, values.boundary(text)) == jaxspde.Grid(shape, 1.0, meant)


def test_one_pair_of_ends_is_not_taken_for_two_axes():
    with pytest.raises(ValueError, match="one for each axis"):
        jaxspde.Grid((8, 8), 1.0, values.boundary("neumann:dirichlet"))


def test_every_assumption_can_be_set():
    text = "spectral=no, blur=2, sensor-noise=yes, process_noise=True, noise=conserved"
    text += ", time_rule=explicit, discrepancy=0.1, lag=2, background=no, " + ", ".join(f"{f}=no" for f in FAULTS)
    meant = jaxspde.Assumptions(
        spectral=False, blur=2, sensor_noise=True, process_noise=True, noise=jaxspde.ConservedNoise(),
        time_rule="explicit", discrepancy=0.1, lag=2, background=False, **dict.fromkeys(FAULTS, False),
    )  # fmt: skip
    assert values.assumptions(values.items(text)) == meant and None not in vars(meant).values()


def test_polynomial_stands_for_the_library_of_that_name():
    library = values.library(["u", "polynomial(2, 1)"], ["u", "v"], 2)
    assert library == jaxspde.Library.polynomial(2, 1, fields=["u", "v"], ndim=2)
