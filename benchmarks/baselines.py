"""Estimators derived by hand and compiled by numba, in two forms each.

Each takes the number of a first block and a count of blocks of 256 replications. It returns the
sums and the sums of squares of the value and of its derivatives, as dsim does. The plain forms
loop over replications, with SplitMix64 inlined. The lane forms are what an expert would do next:
loops over a block, with polynomials for log and exp that the compiler vectorises.
"""

import math

import numba
import numpy as np
from numba import float64, int64, uint64
from numba.extending import intrinsic

from dsim.samplers.gaussian import _CENTRE, _FAR_TAIL, _TAIL

compiled = numba.njit(fastmath=True, error_model="numpy")
inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")
LANES = 256
CUSTOMERS, DATES, STRIKE, DEADLINE = 500, 52, 100.0, 29.0
LEAST = np.array([4.5, 6, 3, 4, 3.5, 6])
LOG_SERIES = tuple(2 / (2 * j + 1) for j in range(10))
EXP_SERIES = tuple(1 / math.factorial(j) for j in range(13))


def on_all_cores(kernel):
    @numba.njit(parallel=True)
    def parallel(theta, blocks, threads):
        sums = np.zeros((threads, 2, len(theta) + 1))
        for thread in numba.prange(threads):
            first = blocks * thread // threads
            sums[thread] = kernel(theta, first, blocks * (thread + 1) // threads - first)
        return sums.sum(axis=0)

    return parallel


@intrinsic
def as_float(context, bits):
    return float64(uint64), lambda c, builder, s, a: builder.bitcast(
        a[0], c.get_value_type(float64)
    )


@intrinsic
def as_bits(context, x):
    return uint64(float64), lambda c, builder, s, a: builder.bitcast(a[0], c.get_value_type(uint64))


@inlined
def uniform(counter):
    z = uint64(counter + 1) * uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return 2.0 - as_float((z ^ (z >> uint64(31))) >> uint64(12) | uint64(0x3FF0000000000000))


@inlined
def horner(c, x):
    """Of the first eight coefficients."""
    return c[0] + x * (
        c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * (c[5] + x * (c[6] + x * c[7])))))
    )


@inlined
def polynomial_log(x):
    bits = as_bits(x) + uint64(0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
    k = float64(np.int32(int64(bits >> uint64(52)) - 1023))
    f = as_float((bits & uint64(2**52 - 1)) + uint64(0x3FE6A09E667F3BCD)) - 1
    s = f / (2 + f)
    z, c = s * s, LOG_SERIES
    return k * math.log(2) + s * (c[0] + z * (c[1] + z * horner(c[2:], z)))


@inlined
def polynomial_exp(x):
    k = np.rint(x * (1 / math.log(2)))
    r, c = x - k * math.log(2), EXP_SERIES
    series = c[0] + r * (c[1] + r * (c[2] + r * (c[3] + r * (c[4] + r * horner(c[5:], r)))))
    return series * as_float(uint64(int64(np.int32(k)) + 1023) << uint64(52))


@inlined
def add_lanes(sums, column, values):
    total = squares = 0.0
    for k in range(LANES):
        total += values[k]
        squares += values[k] * values[k]
    sums[0, column] += total
    sums[1, column] += squares


@inlined
def add(sums, column, x):
    sums[0, column] += x
    sums[1, column] += x * x


# The mean wait in an M/M/1 queue, by IPA in the arrival rate and the mean service.


@compiled
def queue(theta, first, blocks):
    (arrival, service), sums = theta, np.zeros((2, 3))
    for r in range(first * LANES, (first + blocks) * LANES):
        wait = by_arrival = by_service = total = total_arrival = total_service = 0.0
        for j in range(CUSTOMERS):
            total += wait
            total_arrival += by_arrival
            total_service += by_service
            gap = -math.log(uniform(2 * (r * CUSTOMERS + j))) / arrival
            unit = -math.log(uniform(2 * (r * CUSTOMERS + j) + 1))
            wait += service * unit - gap
            busy = wait > 0
            wait *= busy
            by_arrival = (by_arrival + gap / arrival) * busy
            by_service = (by_service + unit) * busy
        for i, x in enumerate((total, total_arrival, total_service)):
            add(sums, i, x / CUSTOMERS)
    return sums


@compiled
def queue_in_lanes(theta, first, blocks):
    (arrival, service), sums = theta, np.zeros((2, 3))
    for block in range(first, first + blocks):
        state = np.zeros((6, LANES))
        wait, by_arrival, by_service, total, total_arrival, total_service = state
        for j in range(CUSTOMERS):
            counter = 2 * (block * CUSTOMERS + j) * LANES
            for k in range(LANES):
                total[k] += wait[k]
                total_arrival[k] += by_arrival[k]
                total_service[k] += by_service[k]
                gap = -polynomial_log(uniform(counter + k)) / arrival
                unit = -polynomial_log(uniform(counter + LANES + k))
                later = wait[k] + service * unit - gap
                busy = 1.0 if later > 0 else 0.0
                wait[k] = later * busy
                by_arrival[k] = (by_arrival[k] + gap / arrival) * busy
                by_service[k] = (by_service[k] + unit) * busy
        for i in range(3):
            add_lanes(sums, i, state[3 + i] / CUSTOMERS)
    return sums


# The PERT network in its six rates: its length by IPA, and P(length <= DEADLINE) by SF and MVD.


@inlined
def critical_path(y0, y1, y2, y3, y4, y5):
    """The length of the project, and which activities lie on its longest path."""
    x0, x1, x2, x3, x4, x5 = y0 + 4.5, y1 + 6, y2 + 3, y3 + 4, y4 + 3.5, y5 + 6
    joined = max(x0 + x2, x1) + x4
    upper, middle = float64(x0 + x3 > joined), float64(x0 + x2 > x1)
    lower = 1 - upper
    on_path = upper + lower * middle, lower * (1 - middle), lower * middle, upper, lower, 1.0
    return max(x0 + x3, joined) + x5, on_path


@inlined
def slacks(y0, y1, y2, y3, y4, y5):
    """By how much each activity could be longer without missing the deadline. The least is last."""
    left = DEADLINE - y5 - 6
    upper, middle, lower = left - y0 - y3 - 8.5, left - y0 - y2 - y4 - 11, left - y1 - y4 - 9.5
    return min(upper, middle), lower, middle, upper, min(middle, lower), min(upper, middle, lower)


@inlined
def draw_lanes(y, means, counter):
    for i in range(len(y)):
        row, mean, own = y[i], means[i], counter + i * LANES
        for k in range(LANES):
            row[k] = -polynomial_log(uniform(own + k)) * mean


@compiled
def pert(rates, first, blocks):
    sums, y, means = np.zeros((2, 7)), np.empty(6), 1 / rates
    for r in range(first * LANES, (first + blocks) * LANES):
        for i in range(6):
            y[i] = -math.log(uniform(6 * r + i)) * means[i]
        length, on_path = critical_path(y[0], y[1], y[2], y[3], y[4], y[5])
        add(sums, 0, length)
        for i in range(6):
            add(sums, i + 1, -y[i] * means[i] * on_path[i])
    return sums


@compiled
def pert_in_lanes(rates, first, blocks):
    sums, y, out, means = np.zeros((2, 7)), np.empty((6, LANES)), np.empty((7, LANES)), 1 / rates
    for block in range(first, first + blocks):
        draw_lanes(y, means, 6 * block * LANES)
        for k in range(LANES):
            out[0, k], on_path = critical_path(y[0, k], y[1, k], y[2, k], y[3, k], y[4, k], y[5, k])
            out[1, k], out[2, k], out[3, k], out[4, k], out[5, k], out[6, k] = on_path
        add_lanes(sums, 0, out[0])
        for i in range(6):
            total = squares = 0.0
            for k in range(LANES):
                slope = -y[i, k] * means[i] * out[i + 1, k]
                total += slope
                squares += slope * slope
            sums[0, i + 1] += total
            sums[1, i + 1] += squares
    return sums


def _pilot(rates=(2 / 3, 1 / 2, 1 / 2, 1 / 4, 2 / 3, 1.0)):
    """The baseline with the least variance, for each rate. It is not timed."""
    means = 1 / np.array(rates)[:, None]
    y = np.random.default_rng(0).exponential(means, (6, 20_000))
    on_time, weights = [slacks.py_func(*each)[5] >= 0 for each in y.T], (means - y) ** 2
    return (weights * on_time).sum(axis=1) / weights.sum(axis=1)


BASELINES = _pilot()


@compiled
def score(rates, first, blocks):
    sums, y, means = np.zeros((2, 7)), np.empty(6), 1 / rates
    for r in range(first * LANES, (first + blocks) * LANES):
        for i in range(6):
            y[i] = -math.log(uniform(6 * r + i)) * means[i]
        on_time = float64(slacks(y[0], y[1], y[2], y[3], y[4], y[5])[5] >= 0)
        add(sums, 0, on_time)
        for i in range(6):
            add(sums, i + 1, (on_time - BASELINES[i]) * (means[i] - y[i]))
    return sums


@compiled
def score_in_lanes(rates, first, blocks):
    sums, y, on_time, means = np.zeros((2, 7)), np.empty((6, LANES)), np.empty(LANES), 1 / rates
    for block in range(first, first + blocks):
        draw_lanes(y, means, 6 * block * LANES)
        for k in range(LANES):
            slack = slacks(y[0, k], y[1, k], y[2, k], y[3, k], y[4, k], y[5, k])[5]
            on_time[k] = 1.0 if slack >= 0 else 0.0
        add_lanes(sums, 0, on_time)
        for i in range(6):
            total = squares = 0.0
            for k in range(LANES):
                slope = (on_time[k] - BASELINES[i]) * (means[i] - y[i, k])
                total += slope
                squares += slope * slope
            sums[0, i + 1] += total
            sums[1, i + 1] += squares
    return sums


# An exponential's weak derivative in its rate is its mean times (itself - itself plus another).
# One further draw serves all six activities.


@compiled
def phantoms(rates, first, blocks):
    sums, y, means = np.zeros((2, 7)), np.empty(6), 1 / rates
    for r in range(first * LANES, (first + blocks) * LANES):
        for i in range(6):
            y[i] = -math.log(uniform(7 * r + i)) * means[i]
        more, slack = -math.log(uniform(7 * r + 6)), slacks(y[0], y[1], y[2], y[3], y[4], y[5])
        on_time = float64(slack[5] >= 0)
        add(sums, 0, on_time)
        for i in range(6):
            add(sums, i + 1, on_time * means[i] * (more * means[i] > slack[i]))
    return sums


@compiled
def phantoms_in_lanes(rates, first, blocks):
    sums, y, slack = np.zeros((2, 7)), np.empty((7, LANES)), np.empty((6, LANES))
    means = np.append(1 / rates, 1.0)
    for block in range(first, first + blocks):
        draw_lanes(y, means, 7 * block * LANES)
        for k in range(LANES):
            found = slacks(y[0, k], y[1, k], y[2, k], y[3, k], y[4, k], y[5, k])
            slack[0, k], slack[1, k], slack[2, k], slack[3, k], slack[4, k], slack[5, k] = found
        for i in range(7):
            count, mean, own = 0.0, means[i - 1], slack[max(i - 1, 0)]
            for k in range(LANES):
                count += 1.0 if (slack[5, k] >= 0) & ((i == 0) | (y[6, k] * mean > own[k])) else 0.0
            sums[0, i] += count * mean
            sums[1, i] += count * mean * mean
    return sums


# An Asian call for one year, by IPA in the rate, the spot and the volatility. Normals are those
# of Wichura (1988).


@inlined
def central_normal(q):
    r = 0.180625 - q * q
    return q * horner(_CENTRE[0], r) / horner(_CENTRE[1], r)


@inlined
def tail_normal(q, r):
    if r > 5:
        return math.copysign(horner(_FAR_TAIL[0], r - 5) / horner(_FAR_TAIL[1], r - 5), q)
    return math.copysign(horner(_TAIL[0], r - 1.6) / horner(_TAIL[1], r - 1.6), q)


@inlined
def asian_payoff(theta, mean, by_time, by_noise):
    """From the means over the dates of S, of t S and of W S."""
    rate, spot, vol = theta[0], theta[1], theta[2]
    paid = math.exp(-rate) * (mean > STRIKE)
    value = paid * (mean - STRIKE)
    return value, paid * by_time - value, paid * mean / spot, paid * (by_noise - vol * by_time)


@compiled
def asian(theta, first, blocks):
    (rate, spot, vol), sums, dt = theta, np.zeros((2, 4)), 1 / DATES
    for r in range(first * LANES, (first + blocks) * LANES):
        w = mean = by_time = by_noise = 0.0
        for j in range(DATES):
            q = uniform(r * DATES + j) - 0.5
            if abs(q) <= 0.425:
                w += math.sqrt(dt) * central_normal(q)
            else:
                w += math.sqrt(dt) * tail_normal(q, math.sqrt(-math.log(0.5 - abs(q))))
            t = (j + 1) * dt
            price = spot * dt * math.exp((rate - vol**2 / 2) * t + vol * w)
            mean, by_time, by_noise = mean + price, by_time + t * price, by_noise + w * price
        for i, x in enumerate(asian_payoff(theta, mean, by_time, by_noise)):
            add(sums, i, x)
    return sums


@compiled
def asian_in_lanes(theta, first, blocks):
    """The 15% of the normals that lie in the tails are gathered into a loop of their own."""
    (rate, spot, vol), sums, dt = theta, np.zeros((2, 4)), 1 / DATES
    q, z, tails, places = np.empty(LANES), np.empty(LANES), np.empty(LANES), np.empty(LANES, uint64)
    roots = np.empty(LANES)
    for block in range(first, first + blocks):
        w, mean, by_time, by_noise = np.zeros((4, LANES))
        for j in range(DATES):
            counter, count, t = (block * DATES + j) * LANES, uint64(0), (j + 1) * dt
            for k in range(LANES):
                q[k] = uniform(counter + k) - 0.5
                z[k] = central_normal(q[k])
            for k in range(LANES):
                tails[count], places[count] = q[k], k
                count += uint64(abs(q[k]) > 0.425)
            for k in range(count):
                roots[k] = math.sqrt(-polynomial_log(0.5 - abs(tails[k])))
            for k in range(count):
                z[places[k]] = tail_normal(tails[k], roots[k])
            for k in range(LANES):
                w[k] += math.sqrt(dt) * z[k]
                price = spot * dt * polynomial_exp((rate - vol**2 / 2) * t + vol * w[k])
                mean[k] += price
                by_time[k] += t * price
                by_noise[k] += w[k] * price
        for k in range(LANES):
            for i, x in enumerate(asian_payoff(theta, mean[k], by_time[k], by_noise[k])):
                add(sums, i, x)
    return sums
