// Birth, death and swap moves, with every coefficient integrated out. docs/sampler.md derives them.
//
// They act on units: the cells that have a δ, and otherwise single parts. A unit is on if the SNR of its
// parts add up to more than 1. A birth switches one on, a death switches one off, and a swap does both at
// once.
#pragma once

#include "joint_moves.hpp"
#include "marginal.hpp"
#include "odds.hpp"

namespace grasp {

class BirthDeath {
 public:
  BirthDeath(Random& random, const Schedule& schedule, const Regression& regression, const double* relevance,
             double dof)
      : random_(random),
        schedule_(schedule),
        regression_(regression),
        relevance_(relevance),
        marginal_(regression, dof) {}

  // Move the scales. The coefficients, and σ if it has degrees of freedom, must then be drawn again.
  void run(std::vector<Hierarchy>& hierarchies) {
    std::vector<Unit> units;
    for (Hierarchy& h : hierarchies) add_units(h, units);
    const double effort = effort_for(units);
    if (units.empty() || random_.uniform()[0] > effort) return;
    const int end = hierarchies.back().first + hierarchies.back().local.size;
    for (Hierarchy& h : hierarchies) {
      marginal_.offer(
          h.local.size, [&](int part) { return h.first + part; },
          [&](int part) { return Column{h.first + part, &h}.log_snr(regression_); });
    }
    marginal_.offer(
        regression_.size - end, [&](int i) { return end + i; },
        [&](int i) { return regression_.offset(end + i); });
    // The moves neither enter nor leave the states that are too large to integrate.
    if (std::isnan(marginal_.log_ratio())) return;
    marginal_.accept();
    Pool pool = pool_of(std::move(units), nullptr);
    scan(pool, int(std::ceil(schedule_.birth_death * effort)));
  }

 private:
  static constexpr double kBirth = 0.35, kDeath = 0.1, kSwap = 0.53;  // the rest are visits
  // A unit is born with a log SNR from this logistic distribution.
  static constexpr double kBornCentre = 4, kBornWidth = 1.2;
  static constexpr int kStepsWithinCell = 16;
  // With this many rows, all the steps cost about half as much as the rest of a sweep.
  static constexpr double kCheapRows = 36, kFullDoubt = 0.5;

  struct Unit {
    static constexpr int kWholeCell = -1;
    Hierarchy* h;
    int cell, part;
    Odds odds_of_parts{};

    int size() const { return part == kWholeCell ? h->groups->size_of(cell) : 1; }
    int column(int i) const { return h->first + (part == kWholeCell ? h->groups->parts_of(cell)[i] : part); }
  };

  // The units among which a scan chooses. If they are the parts of a cell, that must stay on.
  struct Pool {
    std::vector<Unit> units;
    Odds odds;
    const Unit* cell;
    std::vector<int> on;
  };

  void add_units(Hierarchy& h, std::vector<Unit>& units) const {
    const Grouping& groups = *h.groups;
    if (h.local.learned && !h.local.law.can_draw()) return;
    if (groups.partition && h.group.learned && h.group.law.can_draw()) {
      for (int g = 0; g < groups.partition; ++g) {
        Unit& unit = units.emplace_back(Unit{&h, g, Unit::kWholeCell});
        unit.odds_of_parts = Odds(unit.size(), [&](int i) { return relevance_[unit.column(i)]; });
      }
      return;
    }
    for (int part = 0; part < groups.parts && h.local.learned; ++part) {
      units.push_back({&h, groups.cell_of(part), part});
    }
  }

  template <class Value>
  static double total(const Unit& unit, Value value) {
    double found = 0;
    for (int i = 0, size = unit.size(); i < size; ++i) found += value(unit.column(i));
    return found;
  }
  double snr(const Unit& unit) const {
    return total(unit, [&](int j) { return marginal_.snr(j); });
  }

  double relevance(const Unit& unit) const {
    return std::min(total(unit, [&](int j) { return relevance_[j]; }), 1.0);
  }

  // A unit above the limit is neither on nor off: no move changes it, or takes another there.
  static bool is_on(double snr) { return snr > 1 && snr < Marginal::kLargestLowered; }

  Pool pool_of(std::vector<Unit> units, const Unit* cell) const {
    const int count = int(units.size());
    // The power keeps the many units that are seldom on from taking most of the steps.
    Odds odds(count, [&](int k) { return std::pow(relevance(units[k]), cell ? 1 : 1.25); });
    std::vector<int> on;
    for (int k = 0; k < count; ++k) {
      if (is_on(snr(units[k]))) on.push_back(k);
    }
    return {std::move(units), std::move(odds), cell, std::move(on)};
  }

  // Where warm-up left little doubt about the likelier units, only this share of the sweeps run
  // the moves, and they make this share of the steps.
  double effort_for(const std::vector<Unit>& units) const {
    double doubt = 0;
    for (const Unit& unit : units) {
      double on = 0;
      for (int i = 0; i < unit.size(); ++i) on = std::max(on, relevance_[unit.column(i)]);
      doubt += on * on * (1 - on);
    }
    return std::min(std::max(doubt / kFullDoubt, kCheapRows / regression_.rows()), 1.0);
  }

  void scan(Pool& pool, int steps) {
    for (int step = 0; step < steps; ++step) {
      const Lanes u = random_.uniform();
      const int born = pool.odds.draw(u[1]), place = int(u[2] * double(pool.on.size()));
      if (u[0] < kBirth) {
        exchange(pool, born, kNone);
      } else if (pool.on.empty()) {
        continue;
      } else if (u[0] < kBirth + kDeath + kSwap) {
        exchange(pool, u[0] < kBirth + kDeath ? kNone : born, place);
      } else {
        visit(pool, pool.units[pool.on[place]]);
      }
    }
  }

  // Switch a unit on, and the one at this place among those that are on off. If they are one, it is born
  // anew.
  static constexpr int kNone = -1;
  void exchange(Pool& pool, int born, int place) {
    const int dying = place == kNone ? kNone : pool.on[place], count = int(pool.on.size());
    const bool births = born != kNone, deaths = dying != kNone && dying != born;
    double log_odds = !births          ? std::log(count * kBirth / kDeath)
                      : dying == kNone ? std::log(kDeath / (kBirth * (count + 1)))
                                       : 0;
    if (births) {
      if (born != dying && snr(pool.units[born]) > 1) return;
      const double log_snr = give_birth(born_, pool.units[born]);
      if (!is_on(std::exp(log_snr))) return;
      log_odds += log_weight(born_, pool, born, log_snr);
    }
    if (dying != kNone) {
      read(dying_, pool.units[dying]);
      log_odds -= log_weight(dying_, pool, dying, std::log(snr(pool.units[dying])));
    }
    if (deaths) {
      dying_.redraw(random_);
      if (!(dying_.parent + dying_.log_snr_less_parent() <= 0)) return;
      offer(dying_, pool.units[dying]);
    }
    if (births) offer(born_, pool.units[born]);
    if (!(random_.log_uniform()[0] < log_odds + log_ratio(pool.cell))) return marginal_.withdraw();
    marginal_.accept();
    if (births) born_.keep();
    if (deaths) dying_.keep(), pool.on.erase(pool.on.begin() + place);
    if (births && born != dying) pool.on.push_back(born);
  }

  // Draw a unit's shapes and λ from the prior, and hand the largest λ to a part chosen by its odds. The
  // parent then makes up the unit's log SNR, which is returned.
  double give_birth(ScaleSet& set, const Unit& unit) {
    read(set, unit), set.redraw(random_);
    const Lanes u = random_.uniform();
    if (set.law.kind != Law::kNone)
      std::swap(set.x[set.largest_scale()], set.x[unit.odds_of_parts.draw(u[0])]);
    const double log_snr = kBornCentre + kBornWidth * std::log(u[1] / (1 - u[1]));
    set.parent = log_snr - set.log_snr_less_parent();
    return log_snr;
  }

  // The log of a unit's prior density over the density with which it would be born so.
  double log_weight(const ScaleSet& set, const Pool& pool, int k, double log_snr) const {
    const ScalePrior& prior = set.group_prior;
    double chance = pool.odds.chance(k), distance = std::abs(log_snr - kBornCentre) / kBornWidth;
    if (set.law.kind != Law::kNone)
      chance *= set.size * pool.units[k].odds_of_parts.chance(set.largest_scale());
    const double tail = std::exp(-distance), density = tail / (kBornWidth * (1 + tail) * (1 + tail));
    const Lanes log_prior = prior.log_kernel(all(set.parent)) - prior.law.log_normaliser(prior.a, prior.b);
    return log_prior[0] - std::log(chance * density);
  }

  // Move a unit's own scales while it stays on, so that the choice of it is as likely afterwards.
  void visit(const Pool& pool, const Unit& unit) {
    const double before = snr(unit);
    auto likelihood = [&](const Lanes* log_snr, Lanes) {
      Lanes found;
      for (int lane = 0; lane < kLanes; ++lane) {
        marginal_.offer(
            unit.size(), [&](int i) { return unit.column(i); }, [&](int i) { return log_snr[i][lane]; });
        found[lane] = is_on(before + marginal_.gain()) ? log_ratio(pool.cell) : kNaN;
        marginal_.withdraw();
      }
      return found;
    };
    read(born_, unit);
    if (moves_.run(random_, born_, schedule_.collapsed, likelihood)) {
      offer(born_, unit);
      if (std::isnan(marginal_.log_ratio())) return marginal_.withdraw();
      marginal_.accept(), born_.keep();
    }
    if (unit.size() == 1 || !unit.h->local.learned) return;
    std::vector<Unit> parts;
    for (int i = 0; i < unit.size(); ++i)
      parts.push_back({unit.h, unit.cell, unit.column(i) - unit.h->first});
    Pool within = pool_of(std::move(parts), &unit);
    scan(within, kStepsWithinCell);
  }

  void read(ScaleSet& set, const Unit& unit) const {
    unit.part == Unit::kWholeCell ? set.read_parts(*unit.h, unit.cell, regression_)
                                  : set.read_part(*unit.h, unit.part, regression_);
  }

  void offer(const ScaleSet& set, const Unit& unit) {
    marginal_.offer(set.size, [&](int i) { return unit.column(i); }, [&](int i) { return set.log_snr(i); });
  }

  double log_ratio(const Unit* must_stay_on) {
    return !must_stay_on || is_on(snr(*must_stay_on) + marginal_.gain()) ? marginal_.log_ratio() : kNaN;
  }

  Random& random_;
  const Schedule& schedule_;
  const Regression& regression_;
  const double* relevance_;
  Marginal marginal_;
  ScaleSet born_, dying_;
  JointMover moves_;
};

}  // namespace grasp
