"""A formula is data: whatever it holds, given or stored, it ends in a fit or an InputError."""

import contextlib
import json
import warnings

import numpy as np
import pytest
from sales import sales

import mihs_dask as mihs

FRAME = sales(n=80)
PIECES = [
    *[
        "x",
        "z",
        "town",
        "size",
        "shop",
        "y",
        "w",
        "`unit",
        "price`",
        "1",
        "0",
        "2",
        "9",
        "1e400",
        ".5",
        "-1",
        "'a'",
        "'Ayr'",
        "True",
        "None",
        ".",
        "np.log",
        "log",
    ],
    *[
        "+",
        "+",
        "+",
        "-",
        "*",
        ":",
        "/",
        "**",
        "^",
        "|",
        "~",
        "(",
        ")",
        "(",
        ")",
        ",",
        "=",
        "==",
        ">",
        "&",
        "%",
        "//",
        "[",
        "]",
        "{",
        "}",
        "`",
        "'",
        "\\",
        "#",
        ";",
        "\n",
        "\x00",
        "é",
        "%in%",
        "lambda",
        "if",
    ],
    *[
        "C(",
        "I(",
        "Q(",
        "bs(",
        "poly(",
        "scale(",
        "center(",
        "np.exp(",
        "df=",
        "degree=",
        "levels=",
        "Treatment(",
        "x.mean()",
        "lag(",
    ],
    "open('touched', 'w')",
    "__import__('os').mkdir('touched')",
    "np.save('touched', x)",
]
SEEDS = [
    "y ~ np.log(x) + C(town, Treatment('Ayr')):z | shop",
    "y ~ bs(x, df=4) + poly(z, 2) * town",
]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x.mean()", r"cannot hold 'x\.mean\(\)'"),
        ("y ~ lag(x)", r"cannot hold 'lag\(x\)'"),
        ("y ~ I(x[0])", r"cannot hold 'x\[0\]'"),
        ("y ~ np.log(x, out=z)", "cannot hold"),
        ("y ~ np.load('f')", r"cannot hold \"np\.load"),
        ("y ~ C(town, contr.sum)", "only contrast"),
        ("y ~ C(town, Treatment('Ely'))", "reference level 'Ely'"),
        ("y ~ C(town, levels=['Ayr'])", "other levels"),
        ("y ~ bs(x, df=1e9)", "df is"),
        ("y ~ poly(open, 2)", "distinct values"),
        ("y ~ np.log(town)", "'town' holds text"),
        ("y ~ log(bs(x, df=4))", "several columns"),
        ("scale(y) ~ x", "target"),
        ("y ~ y", "both sides"),
        ("y ~ x ~ z", "needs one ~"),
        ("y ~ x | np.log(z)", r"After \|"),
        ("y ~ absent", "no column 'absent'"),
        ("y ~ 2:x", "outside of I"),
        ("y ~ " + "x + " * 6000 + "z", "characters"),
        ("y ~ " + "(" * 40 + "x" + ")" * 40, "levels deep"),
        ("y ~ I(" + "-" * 500 + "x)", "deep|cannot be read"),
        ("y ~ (x + z + w + shop + size)**9", "over 1000 terms"),
        ("y ~ " + "*".join(f"I(x+{j})" for j in range(40)), "over 1000 terms"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_outside_the_list_is_refused_by_name(formula, message):
    with pytest.raises(mihs.InputError, match=message):
        mihs.solve(FRAME, formula)


def test_arguments_that_a_formula_replaces_are_refused():
    for options in ({"columns": ["x"]}, {"categorical": ["town"]}, {"absorb": "shop"}):
        with pytest.raises(
            mihs.InputError, match=f"{next(iter(options))} does not go with a formula"
        ):
            mihs.solve(FRAME, "y ~ x | size", **options)
    with pytest.raises(mihs.InputError, match="must be a table"):
        mihs.solve(FRAME[["x"]].to_numpy(), "y ~ x")
    assert mihs.solve(FRAME[["x", "y"]].set_axis(["x", "a~b"], axis=1), "a~b").x.shape == (1,)


def mutated(text, rng):
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(text) + 1)
        text = text[:at] + rng.choice(PIECES) + text[at + rng.integers(4) * rng.integers(2) :]
    return text


def grown(rng, depth=3):
    """Of valid syntax, so that more of them reach a fit."""
    if not depth or rng.random() < 0.3:
        return rng.choice(["x", "z", "town", "size", "open", "2", "0"])
    forms = ["{} + {}", "({}):({})", "{} * {}", "C({})", "I({} / {})", "log({})", "scale({})"]
    forms += ["bs({}, df=4)", "poly({}, 2)", "I({} > {})", "I({} ** {})", "{} - {}"]
    return rng.choice(forms).format(grown(rng, depth - 1), grown(rng, depth - 1))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.quick_cases(1)
def test_any_text_ends_in_a_fit_or_an_input_error(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, fits = np.random.default_rng(seed), 0
    for turn in range(200):
        text = mutated(rng.choice(SEEDS), rng) if turn % 3 else f"y ~ {grown(rng)}"
        print(repr(text))
        with contextlib.suppress(mihs.InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            fit = mihs.solve(FRAME, str(text), missing="drop")
            fits += len(fit.predict(FRAME, unseen="nan")) == len(FRAME)
    assert fits > 10 and not list(tmp_path.iterdir())


def leaves(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from leaves(value)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.quick_cases(1)
def test_any_stored_formula_ends_in_a_fit_or_an_input_error(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mihs.solve(FRAME, SEEDS[seed % 2]).save("fit")
    rng, file = np.random.default_rng(seed), tmp_path / "fit" / "zarr.json"
    whole = file.read_text()
    file.write_text(whole.replace("np.log(x)" if seed % 2 == 0 else "poly(z, 2)", PIECES[-3]))
    with pytest.raises(mihs.InputError, match='cannot hold "open'):
        mihs.load("fit")
    for _ in range(100):
        stored = json.loads(whole)
        places = list(leaves(stored["attributes"]["formula"]))
        node, key = places[rng.integers(len(places))]
        others = [None, -1, 1, 3, [], [0], True, "x", 1e99, {}]
        is_text = isinstance(node[key], str)
        node[key] = mutated(node[key], rng) if is_text else others[rng.integers(len(others))]
        print(stored["attributes"]["formula"])
        file.write_text(json.dumps(stored))
        with contextlib.suppress(mihs.InputError):
            fit = mihs.load("fit")
            assert fit.summary() and len(fit.predict(FRAME)) == len(FRAME)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
