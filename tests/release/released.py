"""What a release promises, as calls that run under that release and under every later one.

Run with a release's own build, `python released.py VERSION` records what it gives into `tests/stored/VERSION`. A
record is never written again.
"""

import contextlib
import functools
import inspect
import io
import json
import pickle
import runpy
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import zerovar as zv

STORED = Path(__file__).parents[1] / "stored"
KERNELS = [
    zv.Gaussian(2.0),
    zv.RationalQuadratic(2.0),
    zv.InverseMultiquadric(2.0),
    zv.Matern(2.0, 2.5),
    zv.Product(0.1, 1.5),
    zv.SeparableProduct(0.1, 1.5),
]
#: The command's arguments after the name of its input file.
COMMANDS = {
    f"{statistic}.{style}": ["--method", "zvcv", "--order", "2", "--statistic", statistic, "--format", style]
    for statistic in ("mean", "variance", "sd")
    for style in ("csv", "json")
}
#: Likewise for the default method, whose columns are promised, but not its digits.
SUMMARIES = {
    "summary.csv": ["--summary", "--format", "csv"],
    "summary.json": ["--summary", "--format", "json"],
    "summary with probs.csv": ["--summary", "--probs", "0.25,0.875", "--format", "csv"],
}


def make_inputs():
    """Two Metropolis chains on a product of two log-gamma densities. They are stored, as NumPy's streams may change."""
    rng = np.random.default_rng(2026)
    x, moves = np.log(rng.gamma(5.0, size=(2, 2))), []
    for _ in range(300):
        y = x + 0.6 * rng.normal(size=x.shape)
        log_ratio = (5 * (y - x) - np.exp(y) + np.exp(x)).sum(axis=1)
        accepted = np.log(rng.random(2)) < log_ratio
        moves.append((x, y, log_ratio, accepted))
        x = np.where(accepted[:, None], y, x)
    arrays = (np.stack(each, axis=1) for each in zip(*moves, strict=True))
    named = dict(zip(["x", "proposals", "log_ratios", "accepted"], arrays, strict=True))
    return named | {"normal": rng.normal(size=(5, 100)), "uniform": rng.random((2, 300))}


def estimates(inputs):
    """Calls of the named methods. The default is left out, since its numbers may improve."""
    x, y, log_ratios, accepted = (inputs[name] for name in ("x", "proposals", "log_ratios", "accepted"))
    s, f, weights = 5 - np.exp(x), np.sin(x), inputs["uniform"]
    t = np.linspace(0, 1, 5)
    ladder = inputs["normal"] / np.sqrt(1 + t[:, None])
    ph = zv.metropolis_ph(x, y, log_ratios)
    call = functools.partial
    zvcv, cf, secf = (call(method, x, s, f) for method in (zv.zvcv, zv.cf, zv.secf))
    fixed = {"kernel": KERNELS[0], "ridge": 1e-3}
    metropolis = call(zv.metropolis, f, np.sin(y), log_ratios, accepted)
    evidence = call(zv.log_evidence, ladder, -(ladder**2) / 2, -ladder, -ladder, t, method="zvcv")
    return {
        **{f"zvcv order {order}": call(zvcv, order=order) for order in range(4)},
        **{f"zvcv {penalty}": call(zvcv, penalty=penalty) for penalty in ("ridge", "lasso", "elastic_net")},
        **{f"zvcv {objective}": call(zvcv, objective=objective) for objective in ("batch_means", "spectral")},
        "zvcv l1_ratio": call(zvcv, penalty="elastic_net", l1_ratio=0.2),
        "zvcv coordinates": call(zvcv, coordinates=[1]),
        "zvcv weights": call(zvcv, log_weights=0.1 * weights),
        "zvcv fit_rows": call(zvcv, fit_rows=slice(0, 300)),
        "zvcv cross_fit": call(zvcv, cross_fit=True),
        "zvcv minibatch": call(zvcv, solver="minibatch", epochs=5, seed=1),
        **{f"cf {type(kernel).__name__}": call(cf, kernel=kernel, ridge=1e-3) for kernel in KERNELS},
        "cf median rule": call(cf, kernel=zv.Gaussian(), ridge=1e-3),
        "cf second order": call(cf, stein_order=2, whiten=False, **fixed),
        "cf fit_rows": call(cf, fit_rows=slice(0, 300), **fixed),
        "cf one_in_denominator": call(cf, one_in_denominator=True, **fixed),
        "secf": call(secf, order=2, **fixed),
        "secf low_rank": call(secf, solver="low_rank", rank=15, **fixed),
        "vector_cf": call(zv.vector_cf, x, s, f[..., 0], task_covariance=[[1, 0.5], [0.5, 1]], **fixed),
        "accumulator": lambda: accumulator(inputs).estimate(),
        "control_variates": call(zv.control_variates, f, np.exp(x), means=5.0),
        **{
            f"poisson {objective}": call(zv.poisson, f, x, ph, objective=objective)
            for objective in ("least_squares", "reversible")
        },
        "jump_process": call(zv.jump_process, f, s, weights),
        **{f"metropolis {kind}": call(metropolis, kind=kind) for kind in ("barker", "accept", "waste_recycling")},
        "variance": call(zv.variance, x, s, f, method="zvcv"),
        "sd": call(zv.sd, x, s, f, method="zvcv"),
        "probability": call(zv.probability, x, s, above=1.5, method="zvcv"),
        "log_mean": call(zv.log_mean, x, s, f, method="zvcv"),
        "derive": lambda: zv.zvcv(chains(inputs).derive(square=lambda values: values["wave"] ** 2)),
        **{f"log_evidence {rule}": call(evidence, rule=rule) for rule in ("trapezoid", "corrected", "ratios")},
    }


def defaults(inputs):
    """Calls of the default method. Their shapes and names are promised, and that they are right."""
    x = inputs["x"]
    call = functools.partial
    data = x, 5 - np.exp(x)
    return {
        **{name: call(getattr(zv, name), *data) for name in ("estimate", "sd", "covariance", "correlation")},
        "quantile": call(zv.quantile, *data, probs=[0.25, 0.5]),
        "density": call(zv.density, *data, at=[1.25, 1.75]),
        "probability": call(zv.probability, *data, above=1.5),
    }


def arrays(inputs):
    """Calls that return plain numbers."""
    x, y, log_ratios = (inputs[name] for name in ("x", "proposals", "log_ratios"))
    few, normal = x[0, ::75], {"mean": [1.5, 1.5], "covariance": np.eye(2)}
    call = functools.partial
    return {
        **{f"mcse {method}": call(zv.mcse, x, method=method) for method in ("geyer", "batch_means", "spectral")},
        **{f"stein_gram {type(k).__name__}": call(zv.stein_gram, few, 5 - np.exp(few), k) for k in KERNELS},
        "gibbs_ph": call(zv.gibbs_ph, few, few / 2),
        "gaussian_gibbs_ph": call(zv.gaussian_gibbs_ph, few, **normal),
        "metropolis_ph": call(zv.metropolis_ph, x[0, :4], y[0, :4], log_ratios[0, :4]),
        "gaussian_metropolis_ph": call(
            zv.gaussian_metropolis_ph, x[0, :4], y[0, :4], log_ratios[0, :4], step=0.6, **normal
        ),
        "solve_poisson": call(zv.solve_poisson, [[0.9, 0.1], [0.3, 0.7]], [0.0, 1.0]),
        "from_constrained": lambda: zv.from_constrained(np.exp(few), 4 / np.exp(few) - 1, lower=0).scores,
    }


def chains(inputs):
    x = inputs["x"]
    return zv.Chains(
        x,
        5 - np.exp(x),
        {"wave": np.sin(x)},
        parameter_names=["a", "b"],
        dims={"wave": ["side"]},
        coords={"side": ["left", "right"]},
        digits=12,
        sampling_time=2.0,
        warnings=("A doubt.",),
    )


def accumulator(inputs):
    filled = zv.Accumulator()
    filled.push(chains(inputs))
    return filled


def objects(inputs):
    """Something of every public class, and whatever else a pickle names by its module."""
    source = chains(inputs)
    try:
        zv.cf(source, solver="exact", memory=1)
    except zv.InputError as error:
        refusal = error
    return {
        "Accumulator": accumulator(inputs),
        "Chains": source,
        "Estimate": zv.zvcv(source),
        "Summary": zv.summary(source),
        "quantiles": zv.quantile(source, probs=[0.25, 0.5]),
        "densities": zv.density(source, at=[0.9]),
        "covariances": zv.covariance(source),
        "ScoreCheck": zv.check_scores(source),
        **{type(kernel).__name__: kernel for kernel in KERNELS},
        **{kind.__name__: kind("A message.") for kind in (zv.InputError, zv.ReliabilityWarning, zv.ScoreWarning)},
        "refusal": refusal,
        "functions": {name: getattr(zv, name) for name in zv.__all__ if inspect.isfunction(getattr(zv, name))},
    }


def signatures():
    """The parameters of each public function, class and method, and None for the other public names."""
    found = {name: getattr(zv, name) for name in zv.__all__}
    for name, kind in list(found.items()):
        if inspect.isclass(kind) and not issubclass(kind, Exception):
            members = (member for member in dir(kind) if not member.startswith("_"))
            found |= {f"{name}.{member}": getattr(kind, member) for member in members}
    return {name: _parameters(thing) for name, thing in found.items()}


def _parameters(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return None
    return {
        name: {"kind": own.kind.name, "default": None if own.default is own.empty else repr(own.default)}
        for name, own in inspect.signature(thing).parameters.items()
        if not name.startswith("_")
    }


def command(*arguments):
    """What `python -m zerovar` prints."""
    with (
        mock.patch.object(sys, "argv", ["zerovar", *map(str, arguments)]),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        try:
            runpy.run_module("zerovar", run_name="__main__")
        except SystemExit as ending:
            assert not ending.code
    return printed.getvalue()


def record(folder):
    folder.mkdir()
    inputs = make_inputs()
    np.savez_compressed(folder / "inputs.npz", **inputs)
    np.savez_compressed(folder / "command.npz", draws=inputs["x"], scores=5 - np.exp(inputs["x"]))
    results = {name: call() for name, call in estimates(inputs).items()}
    columns = ("mean", "mcse", "plain_mean", "plain_mcse")
    commands = COMMANDS | SUMMARIES
    documents = {
        "signatures": signatures(),
        "estimates": {name: {key: getattr(own, key).tolist() for key in columns} for name, own in results.items()},
        "diagnostics": {name: sorted(own.diagnostics) for name, own in results.items()},
        "arrays": {name: np.asarray(call()).tolist() for name, call in arrays(inputs).items()},
        "outputs": {name: command(folder / "command.npz", *options) for name, options in commands.items()},
        "names": {name: call().names for name, call in defaults(inputs).items()},
    }
    for name, document in documents.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "help.txt").write_text(command("--help"))
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects(inputs), protocol=4))


if __name__ == "__main__":
    record(STORED / sys.argv[1])
