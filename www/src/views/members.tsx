// Who has a key of their own to a collection.

import { useSignal } from "@preact/signals";
import type { Access, Member } from "pope-wasm";
import { useEffect } from "preact/hooks";
import { downloadKey, ownServer } from "../device.js";
import { plural } from "../format.js";
import type { CollectionModel } from "../model/collection.js";
import { bind, Confirm, Dialog, Failed, Field, PRIVATE, useTask } from "../parts/basics.js";

const KINDS = {
  full: {
    title: "Invite a colleague",
    can: "Reads and changes rows",
    about: "They get a key of their own, which opens every row of this collection. You can take it back.",
    role: "write",
  },
  "write-only": {
    title: "Make a device key",
    can: "Only adds rows",
    about: "A sensor or a script can add rows with this key, and read none. You can take it back.",
    role: "insert",
  },
};

type Issued = Member & { key: string };

export function MembersView({ model, url }: { model: CollectionModel; url: string }) {
  const members = useSignal<Member[]>();
  const adding = useSignal<Access>();
  const issued = useSignal<Issued>();
  const removing = useSignal<Member>();
  const task = useTask();
  useEffect(() => {
    void task.run(
      "Reading",
      async (options) => (members.value = await model.client.call("members", model.name, options)),
    );
  }, [model.description.value?.revision]);
  return (
    <section class="card flush reading">
      <header>
        <div>
          <h2>Members</h2>
          <p class="muted">Each has a key of their own. The server sees neither keys nor names.</p>
        </div>
        <div class="row">
          <button onClick={() => (adding.value = "write-only")}>{KINDS["write-only"].title}</button>
          <button class="primary" onClick={() => (adding.value = "full")}>
            {KINDS.full.title}
          </button>
        </div>
      </header>
      <Failed error={task.error.value} />
      <ul class="listing members" aria-label="Members">
        <li>
          <b>You</b>
          <span class="muted">Owner: also manages columns and members</span>
        </li>
        {members.value?.map((member) => (
          <li key={member.name}>
            <b>{member.name}</b>
            <span class="muted">{KINDS[member.access].can}</span>
            <span class="row">
              <button class="link" aria-label={`Remove ${member.name}`} onClick={() => (removing.value = member)}>
                Remove
              </button>
            </span>
          </li>
        ))}
      </ul>
      {adding.value && (
        <Add
          model={model}
          access={adding.value}
          onAdded={(member) => (issued.value = member)}
          onClose={() => (adding.value = undefined)}
        />
      )}
      {issued.value && !adding.value && (
        <HandOver member={issued.value} collection={model.name} url={url} onClose={() => (issued.value = undefined)} />
      )}
      {removing.value && <Remove model={model} member={removing.value} onClose={() => (removing.value = undefined)} />}
    </section>
  );
}

function Add(props: {
  model: CollectionModel;
  access: Access;
  onAdded: (member: Issued) => void;
  onClose: () => void;
}) {
  const { model, access } = props;
  const typed = useSignal("");
  const name = typed.value.trim();
  return (
    <Confirm
      title={KINDS[access].title}
      verb="Make their key"
      doing="Making a key"
      action={async (options) => {
        const key = await model.write("addMember", { collection: model.name, name, access }, options);
        props.onAdded({ name, access, key });
      }}
      onClose={props.onClose}
    >
      <p>{KINDS[access].about}</p>
      <Field label="Name">
        <input type="text" required {...PRIVATE} {...bind(typed)} />
      </Field>
    </Confirm>
  );
}

function HandOver(props: { member: Issued; collection: string; url: string; onClose: () => void }) {
  const { name, access, key } = props.member;
  const server = props.url === ownServer() ? "" : `#${new URLSearchParams({ server: props.url })}`;
  const link = location.origin + location.pathname + server;
  return (
    <Dialog title={`What ${name} needs`} onClose={props.onClose}>
      <ol class="steps">
        <li>
          <strong>Their key.</strong> Hand it over as you would a password. It cannot be shown again.
          <code class="key">{key}</code>
          <button onClick={() => downloadKey(`${name.replace(/[^\p{L}\d-]+/gu, "-")}.key`, key)}>
            Download the key file
          </button>
        </li>
        <li>
          <strong>A token.</strong> Whoever runs the server makes one with this command and the server's --data
          {access === "full" && ". A viewer gets the role read"}.
          <code class="key">{`pope-server token --role ${KINDS[access].role} --collection=${props.collection}`}</code>
        </li>
        <li>
          <strong>{access === "full" ? "This page's address." : "The server's address."}</strong>
          <code class="key">{access === "full" ? link : props.url}</code>
        </li>
      </ol>
      <div class="actions">
        <button class="primary" onClick={props.onClose}>
          Done
        </button>
      </div>
    </Dialog>
  );
}

function Remove({
  model,
  member: { name, access },
  onClose,
}: {
  model: CollectionModel;
  member: Member;
  onClose: () => void;
}) {
  return (
    <Confirm
      title={`Remove ${name}?`}
      verb="Remove"
      doing="Removing"
      danger
      action={(options) => model.write("removeMember", { collection: model.name, name }, options)}
      onClose={onClose}
    >
      <p>
        {access === "full"
          ? `This browser encrypts all ${plural(model.description.value?.rows ?? 0, "row")} again, and then their key opens nothing. What they have already copied stays with them.`
          : "The rows that it has sent are kept, and its key can add no more."}
      </p>
      <p class="muted">
        The other members keep their keys. A token lasts until it expires, and one that may write can still delete rows.
      </p>
    </Confirm>
  );
}
