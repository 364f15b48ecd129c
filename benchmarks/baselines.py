"""IPA derived by hand and compiled by numba: the Lindley queue and the PERT network.

Each returns the sums and the sums of squares of the value and of its derivatives, as dsim does.
The plain forms loop over replications, with SplitMix64 inlined. The lane forms are what an expert
would do next: blocks of replications, and a polynomial logarithm that the compiler vectorises.
"""

import math

import numba
import numpy as np
from numba import float64, int64, uint64
from numba.extending import intrinsic

compiled = numba.njit(fastmath=True, error_model="numpy")
inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")
LANES = 256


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
def polynomial_log(x):
    bits = as_bits(x) + uint64(0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
    k = float64(np.int32(int64(bits >> uint64(52)) - 1023))
    f = as_float((bits & uint64(2**52 - 1)) + uint64(0x3FE6A09E667F3BCD)) - 1
    s = f / (2 + f)
    z = s * s
    tail = 2 / 11 + z * (2 / 13 + z * (2 / 15 + z * (2 / 17 + z * (2 / 19))))
    return k * math.log(2) + s * (
        2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9 + z * tail))))
    )


@compiled
def queue(arrival, service, customers, n):
    sums = np.zeros((2, 3))
    for r in range(n):
        wait = by_arrival = by_service = total = total_arrival = total_service = 0.0
        for j in range(customers):
            total += wait
            total_arrival += by_arrival
            total_service += by_service
            gap = -math.log(uniform(2 * (r * customers + j))) / arrival
            unit = -math.log(uniform(2 * (r * customers + j) + 1))
            wait += service * unit - gap
            busy = wait > 0
            wait *= busy
            by_arrival = (by_arrival + gap / arrival) * busy
            by_service = (by_service + unit) * busy
        for i, x in enumerate((total, total_arrival, total_service)):
            sums[0, i] += x / customers
            sums[1, i] += (x / customers) ** 2
    return sums


@compiled
def queue_in_lanes(arrival, service, customers, n):
    sums = np.zeros((2, 3))
    for block in range(n // LANES):
        state = np.zeros((6, LANES))
        wait, by_arrival, by_service, total, total_arrival, total_service = state
        for j in range(customers):
            first = 2 * (block * customers + j) * LANES
            for k in range(LANES):
                total[k] += wait[k]
                total_arrival[k] += by_arrival[k]
                total_service[k] += by_service[k]
                gap = -polynomial_log(uniform(first + k)) / arrival
                unit = -polynomial_log(uniform(first + LANES + k))
                later = wait[k] + service * unit - gap
                busy = 1.0 if later > 0 else 0.0
                wait[k] = later * busy
                by_arrival[k] = (by_arrival[k] + gap / arrival) * busy
                by_service[k] = (by_service[k] + unit) * busy
        for i in range(3):
            for x in state[3 + i]:
                sums[0, i] += x / customers
                sums[1, i] += (x / customers) ** 2
    return sums


@inlined
def critical_path(x0, x1, x2, x3, x4, x5):
    """The length of the project, and which activities lie on its longest path."""
    joined = max(x0 + x2, x1) + x4
    upper, middle = float64(x0 + x3 > joined), float64(x0 + x2 > x1)
    lower = 1 - upper
    on_path = upper + lower * middle, lower * (1 - middle), lower * middle, upper, lower, 1.0
    return max(x0 + x3, joined) + x5, on_path


@compiled
def pert(rates, n):
    sums, y, means = np.zeros((2, 7)), np.empty(6), 1 / rates
    for r in range(n):
        for i in range(6):
            y[i] = -math.log(uniform(6 * r + i)) * means[i]
        length, on_path = critical_path(
            y[0] + 4.5, y[1] + 6, y[2] + 3, y[3] + 4, y[4] + 3.5, y[5] + 6
        )
        sums[0, 0] += length
        sums[1, 0] += length**2
        for i in range(6):
            slope = -y[i] * means[i] * on_path[i]
            sums[0, i + 1] += slope
            sums[1, i + 1] += slope**2
    return sums


@compiled
def pert_in_lanes(rates, n):
    sums, y, out, means = np.zeros((2, 7)), np.empty((6, LANES)), np.empty((7, LANES)), 1 / rates
    for block in range(n // LANES):
        for i in range(6):
            row, mean, first = y[i], means[i], (6 * block + i) * LANES
            for k in range(LANES):
                row[k] = -polynomial_log(uniform(first + k)) * mean
        for k in range(LANES):
            x = y[0, k] + 4.5, y[1, k] + 6, y[2, k] + 3, y[3, k] + 4, y[4, k] + 3.5, y[5, k] + 6
            out[0, k], on_path = critical_path(x[0], x[1], x[2], x[3], x[4], x[5])
            out[1, k], out[2, k], out[3, k], out[4, k], out[5, k], out[6, k] = on_path
        for i in range(7):
            total = squares = 0.0
            for k in range(LANES):
                value = out[0, k] if i == 0 else -y[i - 1, k] * means[i - 1] * out[i, k]
                total += value
                squares += value * value
            sums[0, i] += total
            sums[1, i] += squares
    return sums
