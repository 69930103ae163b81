// A made-up payroll with the awkward notation of a real one, and plain code that answers questions about it.

const TITLES = ["POLICE OFFICER", "Police Sergeant", "Clerk", "Engineer", "School police aide", "Librarian", "Clerk"];

export const PEOPLE = Array.from({ length: 420 }, (_, n) => ({
  name: `Employee ${n}`,
  title: TITLES[(n * n + (n >> 3)) % TITLES.length],
  // So that a search of every column finds more than one of the titles does.
  agency: n % 5 === 0 ? "Police Department" : "Public Works",
  hired: n % 60 === 0 ? null : `${1995 + ((n * 11) % 21)}-${String(1 + (n % 12)).padStart(2, "0")}-${13 + (n % 15)}`,
  cents: n % 70 === 1 ? 6_000_000 : 2_000_000 + ((n * 791_903) % 8_000_000),
}));

export const PAYROLL_CSV = [
  "name,title,agency,hired,salary",
  ...PEOPLE.map(({ name, title, agency, hired, cents }) =>
    [name, title, agency, hired?.replace(/(.*)-(.*)-(.*)/, "$2/$3/$1"), `$${(cents / 100).toFixed(2)}`].join(),
  ),
].join("\n");

export const money = (cents) => (cents / 100).toLocaleString("en-US", { minimumFractionDigits: 2 });

export const howMany = (keep) => String(PEOPLE.filter(keep).length);

export const isWellPaidAndRecent = ({ cents, hired }) => cents >= 5_000_000 && hired >= "2010";

/** Each title, its number of people and their total pay, with the greatest total first. */
export const PAY_BY_TITLE = [...new Set(PEOPLE.map(({ title }) => title))]
  .map((title) => [title, PEOPLE.filter((person) => person.title === title)])
  .map(([title, people]) => [title, people.length, people.reduce((sum, { cents }) => sum + cents, 0)])
  .sort((a, b) => b[2] - a[2])
  .map(([title, people, cents]) => [title, String(people), money(cents)]);
