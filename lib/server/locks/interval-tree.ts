// An interval tree for the locks or the waiters of one file: a treap that is ordered by position,
// in which each node summarizes its subtree so that a search can skip it.
import { type LockSpan, type Offset } from '../../base/spans.js';
import { type StateId } from '../../protocol/types.js';

/** No two intervals of a tree have the same `start`, `arrival` and `stateId`. */
export interface Interval extends LockSpan {
  readonly stateId: StateId;
  /** Of a waiter: a number that grows with each one that joins the queue. */
  readonly arrival?: number;
}

/** A search finds the intervals that overlap it. It leaves out those of the open `stateId`. */
export interface Query extends LockSpan {
  readonly stateId?: StateId;
}

interface Node<T> {
  readonly interval: T;
  readonly priority: number;
  left: Tree<T>;
  right: Tree<T>;
  // These four describe the node together with all nodes below it.
  maxEnd: Offset;
  minArrival: number;
  maxArrival: number;
  /** Undefined if the intervals belong to several opens. */
  soleOwner: StateId | undefined;
}

type Tree<T> = Node<T> | undefined;

/** Xorshift. Each tree starts from the same seed, so that a run can be repeated. */
function nextRandom(last: number): number {
  const first = last ^ (last << 13);
  const second = first ^ (first >>> 17);
  return second ^ (second << 5);
}

function precedes(a: Interval, b: Interval): boolean {
  if (a.start !== b.start) return a.start < b.start;
  return a.arrival === b.arrival ? a.stateId < b.stateId : (a.arrival ?? 0) < (b.arrival ?? 0);
}

function include<T>(node: Node<T>, child: Tree<T>): void {
  if (!child) return;
  if (child.maxEnd > node.maxEnd) node.maxEnd = child.maxEnd;
  node.minArrival = Math.min(node.minArrival, child.minArrival);
  node.maxArrival = Math.max(node.maxArrival, child.maxArrival);
  if (child.soleOwner !== node.soleOwner) node.soleOwner = undefined;
}

function withChildren<T extends Interval>(node: Node<T>, left: Tree<T>, right: Tree<T>): Node<T> {
  const { end, arrival = 0, stateId } = node.interval;
  node.left = left;
  node.right = right;
  node.maxEnd = end;
  node.minArrival = node.maxArrival = arrival;
  node.soleOwner = stateId;
  include(node, left);
  include(node, right);
  return node;
}

function insert<T extends Interval>(tree: Tree<T>, leaf: Node<T>): Node<T> {
  if (!tree) return withChildren(leaf, undefined, undefined);
  if (precedes(leaf.interval, tree.interval)) {
    const left = insert(tree.left, leaf);
    return left.priority > tree.priority
      ? withChildren(left, left.left, withChildren(tree, left.right, tree.right))
      : withChildren(tree, left, tree.right);
  }
  const right = insert(tree.right, leaf);
  return right.priority > tree.priority
    ? withChildren(right, withChildren(tree, tree.left, right.left), right.right)
    : withChildren(tree, tree.left, right);
}

/** Every interval of `left` precedes every interval of `right`. */
function merge<T extends Interval>(left: Tree<T>, right: Tree<T>): Tree<T> {
  if (!left || !right) return left ?? right;
  return left.priority > right.priority
    ? withChildren(left, left.left, merge(left.right, right))
    : withChildren(right, merge(left, right.left), right.right);
}

function remove<T extends Interval>(tree: Tree<T>, interval: T): Tree<T> {
  if (!tree) throw new Error('an interval is missing from its tree');
  if (tree.interval === interval) return merge(tree.left, tree.right);
  return precedes(interval, tree.interval)
    ? withChildren(tree, remove(tree.left, interval), tree.right)
    : withChildren(tree, tree.left, remove(tree.right, interval));
}

function mayMatch<T>(tree: Tree<T>, { start, stateId }: Query): tree is Node<T> {
  if (!tree || tree.maxEnd <= start) return false;
  return stateId === undefined || tree.soleOwner !== stateId;
}

function matches({ start, end, stateId }: Interval, query: Query): boolean {
  return start < query.end && query.start < end && stateId !== query.stateId;
}

function findFirst<T extends Interval>(
  tree: Tree<T>,
  query: Query,
  accepts: (interval: T) => boolean,
): T | undefined {
  if (!mayMatch(tree, query)) return undefined;
  const { interval, left, right } = tree;
  const found = findFirst(left, query, accepts);
  if (found || interval.start >= query.end) return found;
  return matches(interval, query) && accepts(interval)
    ? interval
    : findFirst(right, query, accepts);
}

function findAny<T extends Interval>(tree: Tree<T>, query: Query): T | undefined {
  if (!mayMatch(tree, query)) return undefined;
  const { interval, left, right } = tree;
  if (matches(interval, query)) return interval;
  return findAny(left, query) ?? (interval.start < query.end ? findAny(right, query) : undefined);
}

export class IntervalTree<T extends Interval> {
  private root: Tree<T>;
  private random = 1;

  get isEmpty(): boolean {
    return this.root === undefined;
  }

  add(interval: T): void {
    this.random = nextRandom(this.random);
    this.root = insert(this.root, {
      interval,
      priority: this.random,
      left: undefined,
      right: undefined,
      maxEnd: 0,
      minArrival: 0,
      maxArrival: 0,
      soleOwner: undefined,
    });
  }

  /** It must be in the tree. */
  delete(interval: T): void {
    this.root = remove(this.root, interval);
  }

  /** Returns all matches, in the order of their positions. */
  all(query: Query): T[] {
    const found: T[] = [];
    findFirst(this.root, query, (interval) => {
      found.push(interval);
      return false;
    });
    return found;
  }

  /** Returns the match with the lowest position among those that `accepts`. */
  first(query: Query, accepts: (interval: T) => boolean = () => true): T | undefined {
    return findFirst(this.root, query, accepts);
  }

  /** Returns the match that is nearest to the root, which is in effect a random one. */
  any(query: Query): T | undefined {
    return findAny(this.root, query);
  }

  /** Returns the last match to arrive before `arrival`; or `best`, if no match arrived after that one. */
  latestBefore(query: Query, arrival: number, best?: T): T | undefined {
    const visit = (tree: Tree<T>): void => {
      const bestArrival = best?.arrival ?? -1;
      if (!mayMatch(tree, query) || tree.minArrival >= arrival || tree.maxArrival <= bestArrival)
        return;
      const { interval, left } = tree;
      const own = interval.arrival ?? 0;
      if (own < arrival && own > bestArrival && matches(interval, query)) best = interval;
      const right = interval.start < query.end ? tree.right : undefined;
      // The side with the later arrivals goes first, since a match there may rule out the other side.
      const isLeftLater = (left?.maxArrival ?? -1) > (right?.maxArrival ?? -1);
      visit(isLeftLater ? left : right);
      visit(isLeftLater ? right : left);
    };
    visit(this.root);
    return best;
  }
}
