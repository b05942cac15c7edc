"""The run loop, batching, recording and storage."""
