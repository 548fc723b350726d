"""Searches that share passes over the data.

A search is a generator. It yields a ``Request`` for a sum over the blocks, is sent that sum, and in the
end returns its result. Written so, several searches can ride on the same passes.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

from convprob_spark.additive import add
from convprob_spark.design.block import Block
from convprob_spark.design.matrix import Matrix
from convprob_spark.engine import Blocks

R = TypeVar("R")


@dataclass(frozen=True)
class Request:
    function: Callable[[Block, Matrix], Any]
    nbytes: int


Search: TypeAlias = Generator[Request, Any, R]


def run(blocks: Blocks[Block], *searches: Search[R]) -> list[R]:
    """Drive the searches to their ends, with one pass for each round of requests."""
    results: dict[int, R] = {}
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
        answers = blocks.sum(partial(_answer, requests), sum(request.nbytes for request in requests.values()))


def ask(blocks: Blocks[Block], function: Callable[[Block, Matrix], R], nbytes: int) -> R:
    """One pass for one sum."""
    return blocks.sum(partial(_answer, {0: Request(function, nbytes)}), nbytes)[0]


def _answer(requests: dict[int, Request], block: Block) -> dict[int, Any]:
    total: dict[int, Any] = {}
    for tile in block.tiles():
        matrix = tile.matrix()
        total = add(total, {index: request.function(tile, matrix) for index, request in requests.items()})
    return total
