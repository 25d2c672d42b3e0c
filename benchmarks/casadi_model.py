"""A speed problem written again for CasADi, in the library's own parametrisation, and IPOPT on it."""

import itertools
import math

import casadi as ca
import jax
import numpy as np

from rootmix_jax.specs.reading import AXES


def _components(x, chart):
    """Log-weights, means and covariances, as `GaussianChart.decode` makes them."""
    count, least, reach = chart.components, np.asarray(chart.resolution), np.asarray(chart.reach)
    dimension, widest = len(least), np.arccosh(reach / least)
    tilts = dimension * (dimension - 1) // 2
    for i in range(count):
        places, widths = (x[count * (1 + k * dimension) + i * dimension :][:dimension] for k in (0, 1))
        lengths = least * ca.sinh(widest * ca.sin(widths / widest))
        factor, position = ca.SX(dimension, dimension), count * (1 + 2 * dimension) + i * tilts
        factor[0, 0] = lengths[0]
        for row in range(1, dimension):
            below = x[position : position + row]
            angle, position = ca.sqrt(ca.sumsqr(below) + np.finfo(float).eps), position + row
            factor[row, : row + 1] = lengths[row] * ca.vertcat(ca.sin(angle) / angle * below, ca.cos(angle)).T
        covariance = factor @ factor.T + np.diag(least**2)
        yield (
            x[i] + ca.sum1(ca.log(ca.diag(ca.chol(covariance)))) / 2,
            reach * ca.sin(places / reach),
            covariance,
        )


def _expansion(components, scale):
    """The Fisher information, and each pair's weight, mean and covariance, in the caller's scale."""
    information, pairs = 0, []
    for (i, (v, m, p)), (j, (w, n, q)) in itertools.combinations_with_replacement(enumerate(components), 2):
        factor = ca.chol(p + q).T
        whitening = ca.solve(factor, ca.SX.eye(len(scale)))
        whitened = whitening @ (m - n)
        slope = whitening.T @ whitened
        weight = (1 + (i < j)) * ca.exp(v + w - ca.sumsqr(whitened) / 2 - ca.sum1(ca.log(ca.diag(factor))))
        information += 4 * weight * (ca.sumsqr(whitening @ np.diag(1 / scale)) - ca.sumsqr(slope / scale))
        pairs.append((weight, m - p @ slope, whitening @ p, whitening @ q))
    mass = sum(pair[0] for pair in pairs)
    return information / mass, [(weight / mass, *rest) for weight, *rest in pairs]


def _of_normal(entry, mean, variance):
    if entry["kind"] == "value":
        return ca.exp(-((entry["x"] - mean) ** 2) / variance / 2) / ca.sqrt(2 * math.pi * variance)
    if entry["kind"] == "moment":
        previous, moment = 0, 1
        for k in range(entry["order"]):
            previous, moment = moment, mean * moment + k * variance * previous
        return moment
    lower, upper = (
        sign if entry[side] is None else ca.erf((entry[side] - mean) / ca.sqrt(2 * variance))
        for side, sign in (("lower", -1), ("upper", 1))
    )
    return (upper - lower) / 2


def _as_stated(entries, chart, centre, scale):
    """The parameters, the Fisher information, and the quantity that each entry speaks of."""
    x = ca.SX.sym("x", chart.size)
    information, pairs = _expansion(list(_components(x, chart)), scale)
    quantities = []
    for entry in entries:
        direction = np.atleast_1d(entry.get("direction", 1.0))
        along = ca.DM(direction * scale)
        quantities.append(
            sum(
                weight
                * _of_normal(entry, direction @ centre + ca.dot(along, mean), ca.dot(p @ along, q @ along))
                for weight, mean, p, q in pairs
            )
        )
    return x, information, ca.vertcat(*quantities)


def _as_scaled(x, information, quantities, problem, readings):
    """The library's own cost and constraints, which `readings` gives at some points.

    Its measures are affine in the stated quantities, so least squares finds the map. The result is checked.
    """
    points, costs, measures, values = readings
    constraints = jax.device_get(problem.constraints)
    stated = np.asarray(ca.Function("stated", [x], [quantities])(points.T)).T
    coefficients = np.linalg.lstsq(np.c_[stated, np.ones(len(points))], measures)[0].T
    coefficients *= abs(coefficients) > 1e-9 * abs(coefficients).max(1, keepdims=True)
    rows = ca.vertsplit(ca.sparsify(ca.DM(coefficients)) @ ca.vertcat(quantities, 1))
    are_relative = [is_relative for size, is_relative in constraints.layout for _ in range(size)]
    parts = zip(rows, constraints.units, constraints.stiffness, are_relative, strict=True)
    rows = ca.vertcat(*(k * ca.log(row + unit) if is_log else row / unit for row, unit, k, is_log in parts))
    cost = ca.log(information / float(problem.objective_factor) + float(np.exp(problem.cost_of(0.0))))
    again = ca.Function("again", [x], [ca.vertcat(cost, rows)])(points.T)
    np.testing.assert_allclose(np.asarray(again).T, np.c_[costs, values], atol=1e-6)
    return cost, rows - constraints.upper


def ipopt_solvers(entries, setup, tolerances, readings=None):
    """For each tolerance, a function from a start to IPOPT's answer, with exact Hessians.

    With `readings` it gets the library's scaling and logarithms, and otherwise the problem as stated.
    """
    centre, scale = map(np.atleast_1d, setup.placement.units[AXES])
    x, cost, rows = _as_stated(entries, setup.problem.chart, centre, scale)
    if readings is None:
        rows -= np.array([entry["target"] for entry in entries], float)
    else:
        cost, rows = _as_scaled(x, cost, rows, setup.problem, readings)
    programme = dict(zip("xfg", [x, *ca.cse([cost, rows])], strict=True))

    def solver_for(tolerance):
        settings = {"tol": tolerance, "constr_viol_tol": 5e-7, "max_iter": 300, "print_level": 0, "sb": "yes"}
        options = {"ipopt": settings, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        solver = ca.nlpsol("solver", "ipopt", programme, options)
        return lambda start: np.asarray(solver(x0=start, lbg=0, ubg=0)["x"]).ravel()

    return [solver_for(tolerance) for tolerance in tolerances]
