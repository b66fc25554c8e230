"""What outlives one router: state on disk, and state shared through Redis."""
