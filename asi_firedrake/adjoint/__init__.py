"""What a run reads from a tape: its sums of squares, samples of its noise, and its ensemble."""
