CREATE TABLE collections (
    key     INTEGER PRIMARY KEY AUTOINCREMENT,
    name    TEXT NOT NULL UNIQUE,
    version INTEGER NOT NULL,
    rows    INTEGER NOT NULL,
    deletes INTEGER NOT NULL
) STRICT;

-- Apart from the head, so that an append does not rewrite a header.
CREATE TABLE records (
    collection INTEGER PRIMARY KEY,
    record     BLOB NOT NULL
) STRICT;

-- A lane, a tree, or a collection's receipts. Clearing `collection` removes a shelf of any size
-- at once; its contents are then deleted a few at a time.
CREATE TABLE shelves (
    shelf      INTEGER PRIMARY KEY,
    collection INTEGER,
    epoch      INTEGER NOT NULL,
    part       INTEGER NOT NULL, -- a tree's index, -1 for a lane, or -2 for receipts
    version    INTEGER NOT NULL,
    UNIQUE (collection, epoch, part)
) STRICT;

-- SQLite reads a record only as far as the column asked for, so `labels` comes before `rows`.
CREATE TABLE pages (
    shelf  INTEGER NOT NULL,
    stop   INTEGER NOT NULL,
    start  INTEGER NOT NULL,
    bytes  INTEGER NOT NULL,
    labels BLOB NOT NULL,
    rows   BLOB NOT NULL
) STRICT;
CREATE INDEX pages_by_position ON pages (shelf, stop, start, bytes);

CREATE TABLE nodes (shelf INTEGER NOT NULL, id INTEGER NOT NULL, data BLOB NOT NULL, UNIQUE (shelf, id)) STRICT;
CREATE TABLE buffers (shelf INTEGER NOT NULL, id INTEGER NOT NULL, data BLOB NOT NULL, UNIQUE (shelf, id)) STRICT;

CREATE TABLE receipts (
    shelf   INTEGER NOT NULL,
    id      BLOB NOT NULL,
    expires INTEGER,
    outcome BLOB NOT NULL,
    PRIMARY KEY (shelf, id)
) STRICT, WITHOUT ROWID;
