"""How agents talk: frames, handshakes, links, round barriers and sums over a tree."""
