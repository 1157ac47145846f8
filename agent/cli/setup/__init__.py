"""The parts of `ota init`: the answers, the questions that get them, the file, and what is said afterwards."""
