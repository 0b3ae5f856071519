"""The flags of the noise sweep, and of its twin in NumPy."""

from common.options import (
    DESIGNS,
    Options,
    Parser,
    add_size_options,
    count,
    decibels,
    positive,
    require_at_most,
)


def parse(description: str | None) -> Options:
    parser = Parser(description)
    add_size_options(parser)
    parser.option("--snr", decibels, list(range(30, -31, -5)), "noise levels in dB")
    parser.option("--designs", str, DESIGNS, "cluster sizes", choices=DESIGNS)
    parser.option("--realizations", count, 600, "data sets at each noise level")
    parser.option("--costly", count, 100, "how many of them EM, KM, SVT and auto get")
    parser.option("--chunk", count, None, "data sets drawn at once (default: up to 16)")
    parser.option("--max-neighbors", count, None, "the largest T tried (default: M)")
    parser.option("--tol", positive, 1e-4, "tolerance of EM, KM and SVT")
    parser.option("--close", positive, 0.25, "distance within which a center is close to the truth")
    parser.add_argument("--no-auto", action="store_true", help="the paper's methods alone")
    options = parser.parse(
        groups=24, rows=30, features=3, clusters=3, snr=[30, 0, -30], realizations=30, costly=10
    )
    options.snr, options.designs = sorted(set(options.snr))[::-1], sorted(set(options.designs))
    options.costly = min(options.costly, options.realizations)
    options.max_neighbors = options.max_neighbors or options.groups
    require_at_most(
        "--max-neighbors", options.max_neighbors, options.groups, "the number of groups"
    )
    return options
