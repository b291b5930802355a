import argparse

from benchmarks import logistic
from benchmarks.logistic.race import TUNED, race


def main() -> None:
    parser = argparse.ArgumentParser(description=logistic.__doc__)
    parser.add_argument("name", nargs="?", default="a1a", choices=list(TUNED))
    parser.add_argument("--tune", action="store_true", help="search the peers' settings again")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--device", default="cpu", help="for CVI")
    race(**vars(parser.parse_args()))


if __name__ == "__main__":
    main()
