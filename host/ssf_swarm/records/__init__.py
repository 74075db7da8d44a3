"""What a run stores: its header and its journal, with the one writer and the one reader."""
