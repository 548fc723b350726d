"""Searches that share passes over the data.

A search is a generator. It yields a ``Request`` for a sum over the blocks, is sent that sum, and finally returns its
result. So one pass can serve several searches.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

from convprob_spark.backends.blocks import Blocks, total_of
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix

R = TypeVar("R")


@dataclass(frozen=True)
class Request:
    function: Callable[[Block, Matrix], Any]
    nbytes: int


Search: TypeAlias = Generator[Request, Any, R]


def run(blocks: Blocks[Block], *searches: Search[Any]) -> list[Any]:
    """Run the searches to completion, with one pass for each round of requests."""
    return _serve(together(*searches), lambda request: sum_blocks(blocks, request.function, request.nbytes))


def run_on(block: Block, matrix: Matrix, search: Search[R]) -> R:
    """Run a search on one block, reusing its matrix."""
    return _serve(search, lambda request: request.function(block, matrix))


def _serve(search: Search[R], answer_to: Callable[[Request], Any]) -> R:
    answer = None
    while True:
        try:
            request = search.send(answer)
        except StopIteration as stop:
            return cast(R, stop.value)
        answer = answer_to(request)


def together(*searches: Search[Any]) -> Search[list[Any]]:
    """Combine searches into one, which merges their requests in each round and returns all their results."""
    results: dict[int, Any] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while True:
        requests = {}
        for index, answer in answers.items():
            try:
                requests[index] = searches[index].send(answer)
            except StopIteration as stop:
                results[index] = stop.value
        if not requests:
            return [results[index] for index in range(len(searches))]
        answers = yield Request(partial(_each, requests), sum(request.nbytes for request in requests.values()))


def sum_blocks(blocks: Blocks[Block], function: Callable[[Block, Matrix], R], nbytes: int) -> R:
    """Sum ``function`` over all the blocks, in one pass. ``nbytes`` is the approximate size of the sum."""
    return blocks.sum(partial(_over_tiles, function), nbytes)


def _each(requests: dict[int, Request], block: Block, matrix: Matrix) -> dict[int, Any]:
    return {index: request.function(block, matrix) for index, request in requests.items()}


def _over_tiles(function: Callable[[Block, Matrix], Any], block: Block) -> Any:
    return total_of(function(tile, tile.matrix()) for tile in block.tiles())
