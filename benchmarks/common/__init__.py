"""What several topics share: the runner, the page writer, the peers and the data sets."""
