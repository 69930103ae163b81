/** The least of 1, 2, 5, 10, 20… that is no less than `least`. */
export function roundStep(least: number): number {
  const steps = [1, 2, 5, 10].map((factor) => Number(`${factor}e${Math.floor(Math.log10(least))}`));
  return steps.find((step) => step >= least) ?? least;
}
