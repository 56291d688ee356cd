"""The error for mistakes that the user can mend."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A mistake in a file, flag or argument. The message names it, the cause and the remedy."""


def refuse_newer(what: object, version: int, newest: int) -> None:
    """Raises InputError if a later release wrote the file."""
    if version > newest:
        raise InputError(
            f"{what} is of format {version}, and this release reads up to {newest}. Upgrade nht-nerfstudio."
        )


@contextmanager
def exit_on_input_error() -> Iterator[None]:
    """Ends a command on an InputError, or if memory runs out, with one message and a non-zero status."""
    try:
        yield
    except InputError as error:
        raise SystemExit(f"Error: {error}") from None
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise SystemExit(f"Error: {memory_remedy(error)}") from None


def is_out_of_memory(error: BaseException) -> bool:
    return is_card_full(error) or isinstance(error, MemoryError) or _is_runtime_error(error, "can't allocate memory")


def is_card_full(error: BaseException) -> bool:
    """torch has a class for its own allocator's refusal. Those of CUDA and its libraries are told by their text."""
    return type(error).__name__ == "OutOfMemoryError" or _is_runtime_error(error, "out of memory", "ALLOC_FAILED")


def memory_remedy(error: BaseException) -> str:
    less = "To train in less, lower --pipeline.model.max-primitives, or --max-image-size after nht-data."
    if is_card_full(error):
        return (
            "The card has run out of memory. What was saved before is sound. End the other programs that `nvidia-smi` "
            f"shows, or set CUDA_VISIBLE_DEVICES= to use the CPU. {less}"
        )
    return f"The machine has run out of memory. What was saved before is sound. End other programs. {less}"


def _is_runtime_error(error: BaseException, *texts: str) -> bool:
    return isinstance(error, RuntimeError) and any(text in str(error) for text in texts)
