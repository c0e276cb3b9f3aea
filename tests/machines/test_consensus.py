"""Both engines, as programs between mailboxes, on any connected graph and over bad links."""

import random
from collections import Counter
from functools import partial

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safemesh.collective import Agree, Exchange
from safemesh.ellipsoids.filters.averaging import bound_sums
from safemesh.errors import FleetError
from safemesh.model import Place
from safemesh.protocol.consensus import agree_over_tree
from safemesh.protocol.conversation import Conversation, Pacing
from safemesh.protocol.mailbox import WINDOW, Mailbox
from safemesh.protocol.messages import Alive, Data, Need

PACING = Pacing(calm_s=1.0, hurried_s=1.0, patience_s=1e6)
RANKING = np.array([False, False, True])


def random_graph(size, seed):
    graph = nx.compose(
        nx.random_labeled_tree(size, seed=seed), nx.gnp_random_graph(size, 0.2, seed)
    )
    return nx.relabel_nodes(graph, str)


def places(graph):
    tree, size, diameter = nx.bfs_tree(graph, "0"), len(graph), nx.diameter(graph)
    return {
        a: Place(int(a), size, diameter, next(tree.predecessors(a), None), tuple(tree[a]))
        for a in graph
    }


def exact_engines(graph):
    def total(terms, place):
        return (yield from agree_over_tree(Agree(terms, np.zeros(0)), place))[0]

    return {a: partial(total, place=place) for a, place in places(graph).items()}


def iterative_engines(graph):
    return {
        a: partial(bound_sums, ranking=RANKING, neighbours=tuple(graph[a]), place=place)
        for a, place in places(graph).items()
    }


def converse(programs, loss=0.0, seed=0, silent=(), ticks=100_000):
    """Deliver in random order. Returns the results of those who finished, and the message count."""
    chance, flying, sent = random.Random(seed), [], 0
    mailboxes = {name: Mailbox(Counter()) for name in programs}
    talks = {name: Conversation(programs[name], None, mailboxes[name], PACING) for name in programs}
    for mailbox in mailboxes.values():
        mailbox.open(0)

    def post(sender, sends):
        nonlocal sent
        sent += len(sends)
        for send in sends:
            if sender not in silent and chance.random() >= loss:
                flying.extend([(sender, send)] * (2 if chance.random() < loss else 1))

    for now_s in range(ticks):
        for name, talk in talks.items():
            post(name, talk.advance(now_s))
        while flying:
            sender, send = flying.pop(chance.randrange(len(flying)))
            post(send.peer, mailboxes[send.peer].receive(sender, send.message, now_s))
            post(send.peer, talks[send.peer].advance(now_s))
        if all(talk.is_over for talk in talks.values()):
            break
    return {name: talk.result for name, talk in talks.items() if talk.is_over}, sent


def totals(engines, terms, **link):
    return converse({a: engine(terms[a]) for a, engine in engines.items()}, **link)


def random_terms(graph, seed):
    draw = np.random.default_rng(seed)
    return {a: draw.integers(0, 2**40, 3, endpoint=True).astype(float) for a in graph}


def true_sums(terms):
    return [sum(int(term[k]) for term in terms.values()) for k in range(3)]


@settings(max_examples=40)
@given(st.integers(1, 14), st.integers(0, 10**6), st.sampled_from([0.0, 0.4]))
def test_exact_sums_are_exact_for_every_agent(size, seed, loss):
    graph = random_graph(size, seed)
    terms = random_terms(graph, seed)
    results, sent = totals(exact_engines(graph), terms, loss=loss, seed=seed)
    assert {a: result.tolist() for a, result in results.items()} == dict.fromkeys(
        graph, true_sums(terms)
    )
    assert loss or sent == 2 * (size - 1)


@settings(max_examples=20)
@given(st.integers(1, 8), st.integers(0, 10**6), st.sampled_from([0.0, 0.2]))
def test_iterative_bounds_are_sound_close_and_common(size, seed, loss):
    graph = random_graph(size, seed)
    terms = random_terms(graph, seed)
    results, _ = totals(iterative_engines(graph), terms, loss=loss, seed=seed)
    assert len(results) == size
    assert len({result.tobytes() for result in results.values()}) == 1
    assert (results["0"][:2] >= true_sums(terms)[:2]).all()
    assert results["0"] == pytest.approx(true_sums(terms), rel=0.2)


def test_the_iterative_bound_holds_long_before_averaging_has_converged():
    graph = nx.relabel_nodes(nx.path_graph(25), str)
    terms = {a: np.full(3, 2.0**30 if a == "24" else 0.0) for a in graph}
    results, _ = totals(iterative_engines(graph), terms)
    assert all(result[0] > 2 * 2**30 for result in results.values())


def test_the_iterative_bound_allows_for_rounding():
    graph = nx.relabel_nodes(nx.star_graph(6), str)
    for term in range(2**40 - 40, 2**40):
        results, _ = totals(iterative_engines(graph), dict.fromkeys(graph, np.full(3, float(term))))
        assert results["0"][0] >= 7 * term


@pytest.mark.parametrize("engines", [exact_engines, iterative_engines])
@pytest.mark.parametrize("silent", ["1", "4"])
def test_a_silent_agent_is_never_left_out_of_a_sum(engines, silent):
    graph = nx.relabel_nodes(nx.cycle_graph(5), str)
    results, _ = totals(engines(graph), random_terms(graph, 0), silent=[silent], ticks=20)
    assert not results


def listen(size=1):
    heard = yield Exchange({}, {"peer": size})
    return heard["peer"].tolist()


def test_only_the_awaited_vector_enters_a_dialogue():
    counters = Counter()
    mailbox = Mailbox(counters)
    mailbox.open(7)
    talk = Conversation(listen(), None, mailbox, PACING)
    for data in (
        Data(6, 0, np.array([1.0])),
        Data(8, 0, np.array([2.0])),
        Data(7, -1, np.array([3.0])),
        Data(7, WINDOW, np.array([4.0])),
        Data(7, 0, np.array([5.0, 5.0])),
    ):
        mailbox.receive("peer", data, 0.0)
        talk.advance(0.0)
        assert not talk.is_over
    mailbox.receive("peer", Data(7, 0, np.array([6.0])), 0.0)
    talk.advance(0.0)
    assert talk.result == [6.0]
    assert counters == {"stale": 3, "malformed": 1}


def test_a_peer_that_is_not_ready_answers_probes_only():
    mailbox = Mailbox(Counter())
    mailbox.open(1)
    assert mailbox.receive("peer", Need(1, 0), 0.0) == []
    [answer] = mailbox.receive("peer", Need(1, 0, probe=True), 0.0)
    assert answer.message == Alive()


@pytest.mark.parametrize(
    ("answers", "ends_at_s", "cause"),
    [(False, 10, "peer stayed silent for 10 s"), (True, 100, "peer made no progress")],
)
def test_no_wait_is_endless(answers, ends_at_s, cause):
    mailbox = Mailbox(Counter())
    talk = Conversation(listen(), None, mailbox, Pacing(1.0, 1.0, patience_s=10.0))
    for now_s in range(ends_at_s):
        if answers:
            mailbox.receive("peer", Alive(), now_s)
        talk.advance(now_s)
    with pytest.raises(FleetError, match=cause):
        talk.advance(ends_at_s)
