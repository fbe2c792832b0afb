def strength(R, S, a, b, c, d, e, f, soil, wind, factor, bias):
    return R - factor * S * b * c * d * e / f + a - soil.mean(axis=1) + wind.sum(axis=1) + bias


def cable(R):
    return R - 10
