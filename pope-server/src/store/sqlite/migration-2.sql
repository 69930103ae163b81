-- The first step of each branch of a collection's history.
CREATE TABLE branches (
    collection INTEGER NOT NULL,
    step       INTEGER NOT NULL,
    branch     INTEGER NOT NULL,
    PRIMARY KEY (collection, step)
) STRICT, WITHOUT ROWID;
INSERT INTO branches SELECT key, 1, random() FROM collections;

-- What became of the rows of the deletes `start` to `stop`. They share the receipts' shelf.
CREATE TABLE removals (
    shelf       INTEGER NOT NULL,
    stop        INTEGER NOT NULL,
    start       INTEGER NOT NULL,
    replaced_by INTEGER, -- the first new row, or null for a plain delete
    expires     INTEGER NOT NULL,
    checksum    BLOB NOT NULL,
    PRIMARY KEY (shelf, stop)
) STRICT, WITHOUT ROWID;

-- How many rows have been taken out of a collection's inbox and put into it, and the bytes in it.
ALTER TABLE collections ADD inbox_start INTEGER NOT NULL DEFAULT 0;
ALTER TABLE collections ADD inbox_end INTEGER NOT NULL DEFAULT 0;
ALTER TABLE collections ADD inbox_bytes INTEGER NOT NULL DEFAULT 0;

-- The writes in an inbox, each with the rows below `stop`. They share the receipts' shelf.
CREATE TABLE deposits (
    shelf INTEGER NOT NULL,
    stop  INTEGER NOT NULL,
    rows  INTEGER NOT NULL,
    tag   INTEGER NOT NULL,
    data  BLOB NOT NULL,
    UNIQUE (shelf, stop)
) STRICT;

-- Records of a tree that belong to no checkpoint: those of the next one, or dead ones.
CREATE TABLE loose (
    shelf INTEGER NOT NULL,
    nodes INTEGER NOT NULL, -- 1 for nodes, 0 for buffers
    ids   BLOB NOT NULL -- 8 little-endian bytes each
) STRICT;
