"""The padded scene, an association, and the one weight of a track."""
