"""Henderson's idea on a queue: solve Poisson's equation for a simpler chain, and use its h on the real one.

Customers arrive at rate 0.85, and wait for two servers of rates 0.7 and 0.3. The simpler chain has one server of
rate 1, and knows only the number of customers.
"""

import numpy as np
import zerovar as zv

ARRIVAL, FAST, SLOW, ROOM = 0.85, 0.7, 0.3, 60


def jumps(state):
    """The rate of each jump from (customers, whether the slow server is busy). The fast server is tried first."""
    count, slow = state
    rates = {(count + 1, slow or count > 0): ARRIVAL} if count < ROOM else {}
    if count > slow:
        rates[count - 1, slow] = FAST
    if slow:
        after = (count - 1, count > 2)
        rates[after] = rates.get(after, 0) + SLOW
    return rates


STATES = [(count, slow) for count in range(ROOM + 1) for slow in (False, True) if slow <= count and (slow or count < 2)]
COUNTS = np.array([count for count, _ in STATES])
RATES = np.array([[jumps(state).get(other, 0) for other in STATES] for state in STATES])


def generator(rates):
    return rates - np.diag(rates.sum(1))


def sample(rng, runs, n=20_000):
    """The states visited and the time spent in each, both (runs, n)."""
    thresholds, states = (RATES / RATES.sum(1, keepdims=True)).cumsum(1), np.zeros((n, runs), dtype=int)
    for t in range(1, n):
        states[t] = (thresholds[states[t - 1]] > rng.random((runs, 1))).argmax(1)
    return states.T, rng.exponential(1 / RATES.sum(1)[states.T])


def estimate(states, holding_times):
    simpler = generator(ARRIVAL * np.eye(ROOM + 1, k=1) + (FAST + SLOW) * np.eye(ROOM + 1, k=-1))
    h = zv.solve_poisson(simpler, np.arange(ROOM + 1), continuous_time=True)
    # h comes from the simpler chain, but the generator must be the real one.
    return zv.jump_process({"customers": COUNTS[states]}, (generator(RATES) @ h[COUNTS])[states], holding_times)


def exact_mean():
    h = zv.solve_poisson(generator(RATES), COUNTS, continuous_time=True)
    return (COUNTS + generator(RATES) @ h)[0]


if __name__ == "__main__":
    (states,), (holding_times,) = sample(np.random.default_rng(0), runs=1)
    print(estimate(states, holding_times))
    print(f"exact: {exact_mean():.4f}")
