import sys

from ssf_swarm._lazy import search_path

if __name__ == "__main__":
    sys.path[:] = search_path()
    from ssf_swarm.cli import main

    main()
