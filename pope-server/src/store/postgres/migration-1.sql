-- One row. `id` names this store's folder in a bucket, and `segments` is where that was first made.
CREATE TABLE pope_store (id text NOT NULL, segments text);
INSERT INTO pope_store VALUES (gen_random_uuid(), NULL);

-- The head is a column and not a sequence: its row lock puts positions in commit order.
CREATE TABLE pope_collections (
    collection bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name       text COLLATE "C" UNIQUE, -- null once dropped, until the contents are gone too
    version    bigint NOT NULL DEFAULT 1,
    confirmed  bigint NOT NULL DEFAULT 0, -- the last version known to have reached the standbys
    layout     bigint NOT NULL DEFAULT 0, -- grows whenever pages are replaced or moved
    rows       bigint NOT NULL DEFAULT 0,
    deletes    bigint NOT NULL DEFAULT 0,
    record     bytea NOT NULL
) WITH (fillfactor = 50);

-- A page is either here, with `object` 0, or in that object at these offsets.
CREATE TABLE pope_pages (
    collection  bigint NOT NULL,
    lane        bigint NOT NULL,
    stop        bigint NOT NULL,
    start       bigint NOT NULL,
    object      bigint NOT NULL DEFAULT 0,
    page_at     bigint NOT NULL DEFAULT 0,
    labels_at   bigint NOT NULL DEFAULT 0,
    label_bytes bigint NOT NULL,
    bytes       bigint NOT NULL,
    labels      bytea,
    rows        bytea,
    PRIMARY KEY (collection, lane, stop)
);
CREATE INDEX pope_pages_by_object ON pope_pages (object, collection, lane, stop);

-- Only a pending object can gain pages. A doomed one is deleted once it has none.
CREATE TABLE pope_objects (
    collection  bigint NOT NULL,
    object      bigint NOT NULL,
    lane        bigint NOT NULL,
    label_bytes bigint NOT NULL,
    state       text NOT NULL DEFAULT 'pending' CHECK (state IN ('pending', 'live', 'doomed')),
    created     timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (collection, object)
);
CREATE INDEX pope_objects_unsettled ON pope_objects (collection) WHERE state <> 'live';

CREATE TABLE pope_receipts (
    collection bigint NOT NULL,
    id         bytea NOT NULL,
    expires    bigint,
    outcome    bytea NOT NULL,
    PRIMARY KEY (collection, id)
);

CREATE TABLE pope_trees (
    collection bigint NOT NULL,
    epoch      bigint NOT NULL,
    tree       bigint NOT NULL,
    version    bigint NOT NULL,
    PRIMARY KEY (collection, epoch, tree)
);

CREATE TABLE pope_nodes (
    collection bigint NOT NULL,
    epoch      bigint NOT NULL,
    tree       bigint NOT NULL,
    id         bigint NOT NULL,
    data       bytea NOT NULL,
    PRIMARY KEY (collection, epoch, tree, id)
);

CREATE TABLE pope_buffers (LIKE pope_nodes INCLUDING ALL);

-- Only advice, so it need not survive a crash or reach a standby.
CREATE UNLOGGED TABLE pope_lines (
    collection bigint NOT NULL,
    epoch      bigint NOT NULL,
    tree       bigint NOT NULL,
    moves      bigint NOT NULL,
    servers    bigint[] NOT NULL,
    PRIMARY KEY (collection, epoch, tree)
);

-- Ciphertext does not compress. A value that fits in its row is quicker to write there.
ALTER TABLE pope_pages ALTER labels SET STORAGE EXTERNAL, ALTER rows SET STORAGE EXTERNAL;
ALTER TABLE pope_nodes ALTER data SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);
ALTER TABLE pope_buffers ALTER data SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);
