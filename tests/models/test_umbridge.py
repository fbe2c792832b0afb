"""Against servers that misbehave on request. The example's test uses the reference server."""

import json
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import mlsis_dask as md
from mlsis_dask.models import UMBridge, umbridge
from tests.internals import fingerprint


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.reply(200, '{"protocolVersion": 1.0, "models": ["forward"]}')

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/InputSizes":
            self.server.size_requests += 1
            time.sleep(self.server.queue_seconds)
            return self.reply(200, '{"inputSizes": [1, 2]}')
        self.server.requests.append(request)
        step = self.server.script.pop(0) if self.server.script else None
        if step == "hang":
            self.server.over.wait()
        elif step != "drop":
            self.reply(*step or (200, json.dumps({"output": [[sum(request["input"][1])]]})))

    def reply(self, status, text, headers=()):
        self.send_response(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def serve(monkeypatch):
    """Starts a server that gives the scripted answers first, and then the second vector's sum."""
    monkeypatch.setattr(umbridge, "_FIRST_PAUSE", 0.001)
    servers = []

    def start(*script):
        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        server.script, server.requests, server.over = list(script), [], threading.Event()
        server.queue_seconds = server.size_requests = 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        servers.append(server)
        return server

    yield start
    for server in servers:
        server.over.set()
        server.shutdown()
        server.server_close()


@pytest.fixture
def down():
    """The address of a port that is held here but does not listen."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def solve(model, count=1):
    return md.Problem(model, 3).solve(np.tile([1, 2, 3], (count, 1)))


def test_inputs_are_split_into_the_models_vectors_and_the_level_goes_in_config(serve):
    server = serve()
    model = UMBridge(server.url + "/", config={"level": np.int64(2)}, fails_above="limit")
    inputs = {"c": stats.norm(), "limit": 10, "b": 2, "a": stats.norm()}
    assert md.Problem(model, inputs).evaluate([[1, 3]]) == 5
    assert server.requests == [{"name": "forward", "config": {"level": 2}, "input": [[1], [2, 3]]}]
    assert type(server.requests[0]["config"]["level"]) is int


def test_servers_share_the_work_and_one_that_is_down_costs_nothing(serve, down):
    first, second = serve(), serve()
    values, _ = solve(UMBridge([first.url, second.url, down], retries=0), 9)
    assert_array_equal(values, [5] * 9)
    assert min(len(first.requests), len(second.requests)) >= 3


@pytest.mark.parametrize("fault", ["drop", (500, "out of licences"), (503, ""), (200, '{"outp')])
def test_a_passing_fault_is_tried_again(serve, fault):
    assert solve(UMBridge(serve(fault, fault).url, retries=2)) == (5, {})


@pytest.mark.parametrize(
    "answer", [(500, "mesh is tangled"), (500, "", [("EXCEPTION_WHAT", "mesh is tangled")])]
)
def test_retries_are_bounded_and_the_servers_words_are_shown(serve, answer):
    server = serve(*[answer] * 3)
    values, failures = solve(UMBridge(server.url, retries=2), 2)
    assert_array_equal(values, [np.nan, 5])
    assert len(server.requests) == 4
    assert server.url in failures[0]
    assert "mesh is tangled" in failures[0]


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("hang", "timed out after 1 s"),
        ((200, '{"output": [[nan]] }'), "NaN"),
        ((200, '{"output": [[null]]}'), "null, which C++ servers write for NaN and for infinity"),
    ],
)
def test_a_time_out_or_nan_fails_that_solve_alone(serve, step, words):
    values, failures = solve(UMBridge(serve(step).url, timeout=1), 2)
    assert_array_equal(values, [np.nan, 5])
    assert words in failures[0]


@pytest.mark.parametrize("timeout", [None, 60])
def test_a_load_balancer_may_keep_the_input_sizes_waiting(serve, monkeypatch, timeout):
    monkeypatch.setattr(umbridge, "_ANSWER_SECONDS", 0.2)
    server = serve()
    server.queue_seconds = 0.25
    assert solve(UMBridge(server.url, timeout=timeout)) == (5, {})


def test_one_of_several_outputs(serve):
    answer = (200, '{"output": [[nan, 2], [-inf, null]] }')
    url = serve(answer, answer).url
    assert [solve(UMBridge(url, output=k))[0] for k in (1, 2)] == [2, -np.inf]


def test_no_server_at_all_ends_the_run_under_any_policy(serve, down):
    problem = md.Problem(UMBridge(down), 3)
    with pytest.raises(md.ClusterError, match=f"4 attempts: {down}"):
        md.estimate(problem, md.MonteCarlo(10), seed=0, on_failure="safe")


@pytest.mark.parametrize(
    ("script", "options", "dim", "message"),
    [
        ([], {"name": "Forward"}, 3, "Did you mean 'forward'"),
        ([], {}, 2, r"sizes \[1, 2\], but the inputs are 2"),
        ([], {"output": 1}, 3, "gives 1 numbers"),
        ([(200, '{"output": [[1, 2]]}')], {}, 3, "Set output"),
        ([(400, '{"error": {"message": "no such level"}}')], {}, 3, "no such level"),
        ([], {"config": {"level": object()}}, 3, "JSON"),
        ([], {"retries": -1}, 3, "retries"),
        ([], {"fails_above": "limit"}, 3, "as a dict"),
    ],
)
def test_a_wrong_set_up_is_bad_input(serve, script, options, dim, message):
    with pytest.raises(md.InputError, match=message):
        md.Problem(UMBridge(serve(*script).url, **options), dim).solve(np.zeros((1, dim)))


@pytest.mark.parametrize("url", ["localhost:4242", "http://", "http://localhost:port", [], 4242])
def test_a_malformed_address_is_refused(url):
    with pytest.raises(md.InputError, match="looks like"):
        UMBridge(url)


def test_identity_holds_the_addresses_unless_a_version_stands_for_them(serve):
    def mark(url, **options):
        return fingerprint(UMBridge(url, **options))

    one, two = serve().url, serve().url
    assert mark(one, timeout=5) == mark(one) != mark(two)
    assert mark(one, version="1") == mark(two, version="1") != mark(two, version="2")
    assert mark(one, config={"level": 0}) != mark(one, config={"level": 1})


def answer(*vectors):
    return 200, json.dumps({"output": vectors})


def test_named_outputs_by_position_and_slice(serve):
    outputs = {"a": 1, "b": slice(2, 4), "c": slice(1, None, 2), "d": -1, "e": slice(-1, None)}
    values = UMBridge(serve(answer([None, 1], [2, 3])).url, outputs=outputs)([0, 0, 0])
    expected = {"a": 1, "b": [2, 3], "c": [1, 3], "d": 3, "e": [3]}
    assert {name: np.asarray(value).tolist() for name, value in values.items()} == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": {"s": 0}, "output": 0}, "output is for a single value"),
        ({"outputs": {"s": 0}, "fails_above": 0}, "limits"),
        ({"outputs": {"s": [1, 3]}}, "output 's': give a position or a slice"),
        ({"outputs": {"s": 0.5}}, "whole number"),
        ({"outputs": {"s": slice(2, 2)}}, "empty"),
        ({"outputs": {"s": slice(0, 2, 0)}}, "step"),
        ({"outputs": {"s": 2}}, "2 numbers, too few for the output 's'"),
        ({"outputs": {"s": slice(0, 3)}}, "too few"),
        ({"outputs": {"s": slice(2, None)}}, "too few"),
        ({"outputs": {"s": slice(-3, None)}}, "too few"),
    ],
)
def test_named_outputs_that_do_not_fit_are_refused(serve, options, message):
    with pytest.raises(md.InputError, match=message):
        UMBridge(serve(answer([1, 2])).url, **options)([0, 0, 0])


def with_limit(server, inputs=3, limit=9):
    model = UMBridge(server.url, outputs={"stress": slice(0, 2)})
    return md.Problem(model, inputs, limits={"yield": md.above("stress", limit)})


def test_nan_in_one_entry_fails_that_solve_and_a_changed_size_ends_the_run(serve):
    problem = with_limit(serve(answer([1, 2]), answer([1, np.nan]), answer([1], [2])))
    values, failures = problem.solve(np.eye(3)[:2])
    assert values[0] > 0 and "'stress'" in failures[1] and "NaN" in failures[1]
    with pytest.raises(md.InputError, match=r"sizes \[1, 1\], but \[2\]"):
        problem.solve(np.ones((1, 3)))


def test_an_input_that_only_a_limit_reads_is_not_sent(serve):
    server = serve(answer([1, 5]))
    inputs = {"a": stats.norm(), "fy": stats.norm(4), "b": 2, "c": 3}
    assert with_limit(server, inputs, "fy").evaluate([[1, 0]]) < 0
    assert server.requests[0]["input"] == [[1], [2, 3]]


def test_the_inputs_to_send_can_be_listed_where_a_limit_reads_one_of_them(serve):
    server = serve()
    inputs = {"a": stats.norm(), "fy": 9, "b": 2, "c": 3}
    limits = {"yield": lambda total, fy, b: fy - total / b}
    problem = md.Problem(UMBridge(server.url, outputs={"total": 0}), inputs, limits=limits)
    with pytest.raises(md.InputError, match=r"2 numbers, from a, c\. .* option inputs"):
        problem.evaluate([[1]])
    model = UMBridge(server.url, inputs=["c", "a", "b"], outputs={"total": 0})
    assert md.Problem(model, inputs, limits=limits).evaluate([[1]]) == 7.5
    assert server.requests[0]["input"] == [[3], [1, 2]]
    with pytest.raises(md.InputError, match="'d'"):
        md.Problem(model, inputs | {"d": 1}, limits=limits)


def test_components_share_a_request_only_if_they_have_the_same_config(serve):
    server = serve(*[answer([1, 5])] * 3)
    first = UMBridge(server.url, output=0, fails_above=4)
    for config, requests in ((None, 1), ({"case": 2}, 2)):
        server.requests.clear()
        second = UMBridge(server.url, config=config, output=1, fails_below=3)
        assert solve(md.series(first, second)) == (2, {})
        assert len(server.requests) == requests


def test_another_threshold_reuses_the_stored_solves(serve, tmp_path):
    server = serve()
    for limit, requests in ((1, 10), (0, 11)):
        problem = md.Problem(UMBridge(server.url, fails_above=limit), 3)
        md.estimate(problem, md.MonteCarlo(10), seed=1, store=tmp_path / "s.zarr")
        assert len(server.requests) == requests


def test_a_server_that_goes_away_or_lacks_a_package_fails_no_solve(serve):
    gone = serve("drop", (503, ""), (503, ""))
    with pytest.raises(md.ClusterError, match="no UM-Bridge server could be reached"):
        solve(UMBridge(gone.url, retries=2))
    lacking = serve((500, "ModuleNotFoundError: No module named 'dolfin'"))
    with pytest.raises(md.ClusterError, match=f"{lacking.url} .*dolfin"):
        solve(UMBridge(lacking.url, retries=0))


def test_a_server_is_asked_for_its_input_sizes_only_once(serve):
    server = serve()
    solve(UMBridge(server.url), 3)
    assert (len(server.requests), server.size_requests) == (3, 1)
