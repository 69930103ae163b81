//! The invariants of the tree's shape, which need no key to check.

use super::{ROOT, Tree};

impl Tree {
    /// Makes the tree look for a pivot in a node that does not have it.
    #[cfg(test)]
    pub fn misplace(&mut self, pivot: super::PivotId) {
        self.homes[pivot as usize] = self.children(ROOT)[0];
    }

    /// Names the first invariant that does not hold.
    pub fn check(&self) -> Result<(), &'static str> {
        let require = |holds: bool, what| if holds { Ok(()) } else { Err(what) };
        let (mut leaf_depth, mut pivots, mut resident) = (None, 0, 0);
        for node in self.walk(ROOT, 0) {
            let (held, list, children) = (self.node(node), self.list(node), self.children(node));
            let buffered: u64 = self.pages(node).map(|page| u64::from(page.count)).sum();
            let below: u64 = children.iter().map(|&child| self.node(child).count).sum();
            require(
                buffered == held.buffer.count && buffered + below == held.count,
                "a count is wrong",
            )?;
            require(self.pages(node).all(|page| page.count > 0), "a page is empty")?;
            require(
                self.pages(node).all(|page| page.newest <= held.newest),
                "a node's age is wrong",
            )?;
            resident += self.pages(node).map(|page| page.resident()).sum::<usize>();
            if self.is_leaf(node) {
                let depth = self.path(node).filter(|&node| !self.is_provisional(node)).count();
                require(
                    *leaf_depth.get_or_insert(depth) == depth,
                    "leaves are at different depths",
                )?;
                continue;
            }
            let least = if node == ROOT || self.is_provisional(node) { 1 } else { self.fanout / 2 };
            require(
                (least..=self.fanout).contains(&list.len()),
                "a list is too long or too short",
            )?;
            require(children.len() == list.len() + 1, "a list does not match its children")?;
            require(
                list.iter().all(|&pivot| self.homes[pivot as usize] == node),
                "a pivot is misplaced",
            )?;
            for (part, &child) in children.iter().enumerate() {
                let child = self.node(child);
                require(
                    child.parent == node && child.newest <= held.newest,
                    "a child is misplaced",
                )?;
                require(
                    child.gap == held.gap.part(list, part),
                    "a child's gap is not its pivots'",
                )?;
            }
            pivots += list.len();
        }
        require(pivots == self.homes.len(), "a pivot is in no list")?;
        require(resident == self.resident(), "the account of memory is wrong")
    }
}
