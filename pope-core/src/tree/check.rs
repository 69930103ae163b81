//! The invariants of the tree's shape, which need no key to check.

use super::{NodeId, ROOT, Tree};

type Checked = Result<(), &'static str>;

fn require(holds: bool, what: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(what) }
}

impl Tree {
    /// Makes the tree look for a pivot in a node that does not have it.
    #[cfg(test)]
    pub fn misplace(&mut self, pivot: super::PivotId) {
        self.homes[pivot.index()].node = self.children(ROOT)[0];
    }

    /// Names the first invariant that does not hold in the part of the tree that is in memory.
    pub fn check(&self) -> Checked {
        let (mut leaf_depth, mut pivots, mut resident) = (None, 0, 0);
        for node in self.walk(ROOT, 0).filter(|&node| !self.is_paged_out(node)) {
            self.check_node(node, &mut leaf_depth)?;
            resident += self.pages(node).map(|page| page.resident()).sum::<usize>();
            pivots += self.list(node).len();
        }
        require(pivots == self.homes.len(), "a pivot is in no list")?;
        require(resident == self.unsaved.resident, "the account of memory is wrong")
    }

    /// The same for one node, given the depth of the leaves that came before it.
    pub fn check_node(&self, node: NodeId, leaf_depth: &mut Option<usize>) -> Checked {
        let (held, list, children) = (self.node(node), self.list(node), self.children(node));
        let buffered: u64 = self.pages(node).map(|page| u64::from(page.count)).sum();
        let below: u64 = children.iter().map(|&child| self.node(child).count).sum();
        let pivots: u64 = children.iter().map(|&child| self.pivots_in(child)).sum();
        require(
            buffered == held.buffer.count
                && buffered + below == held.count
                && list.len() as u64 + pivots == self.pivots_in(node),
            "a count is wrong",
        )?;
        require(self.pages(node).all(|page| page.count > 0), "a page is empty")?;
        require(self.pages(node).all(|page| page.newest <= held.newest), "a node's age is wrong")?;
        if self.is_leaf(node) {
            let depth = self.path(node).filter(|&node| !self.is_provisional(node)).count();
            let even = *leaf_depth.get_or_insert(depth) == depth;
            return require(even, "leaves are at different depths");
        }
        let least = if node == ROOT || self.is_provisional(node) { 1 } else { self.fanout / 2 };
        require((least..=self.fanout).contains(&list.len()), "a list is too long or too short")?;
        require(children.len() == list.len() + 1, "a list does not match its children")?;
        for (at, pivot) in list.iter().enumerate() {
            let home = self.homes[pivot.index()];
            require(home.node == node && usize::from(home.at) == at, "a pivot is misplaced")?;
        }
        for (part, &child) in children.iter().enumerate() {
            let child = self.node(child);
            require(child.parent == node && child.newest <= held.newest, "a child is misplaced")?;
            require(child.gap == held.gap.part(list, part), "a child's gap is not its pivots'")?;
        }
        Ok(())
    }
}
