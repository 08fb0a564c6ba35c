"""What each board has, its top level, and the synthesis flows."""

from boards.board import Board, BoardError, find, names

__all__ = ["Board", "BoardError", "find", "names"]
