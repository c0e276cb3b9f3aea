"""Messages, their codec, consensus, links, keys and fault injection."""
