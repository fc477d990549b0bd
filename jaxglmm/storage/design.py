"""A design and its encoder as JSON and numeric arrays, without pickle.

This is a file format, so every key is written out here: renaming a field elsewhere must not change it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.covariance.base import Structure
from jaxglmm.covariance.fields.known import KnownLevels
from jaxglmm.covariance.fields.pedigree import UNKNOWN
from jaxglmm.covariance.fields.pedigree_table import checked_pedigree
from jaxglmm.covariance.general import unstructured
from jaxglmm.design.arrays import (
    ABSENT,
    Design,
    ErrorLayout,
    Group,
    Membership,
    Predictors,
    ResponseArrays,
    Totals,
)
from jaxglmm.design.distributions import with_distribution
from jaxglmm.design.encoder import Encoder, Recipe
from jaxglmm.design.matrix import DenseMatrix, ModelMatrix
from jaxglmm.design.random_terms import Placement
from jaxglmm.design.reference import Reference, has_reference, reference_of
from jaxglmm.design.sites import SpatialLevels
from jaxglmm.design.specification import Specification
from jaxglmm.design.variables import Memory
from jaxglmm.exceptions import InputError
from jaxglmm.families import lookup
from jaxglmm.families.arguments import OBSERVED
from jaxglmm.families.base import Family
from jaxglmm.families.effects import distribution_of, is_named
from jaxglmm.families.tracing import traced
from jaxglmm.formula.parser import parse_formula
from jaxglmm.formula.terms import Scope
from jaxglmm.linalg.prior import INDEPENDENT, LevelPrior
from jaxglmm.storage.saved_labels import index_from_plain, index_to_plain, label_from_plain, label_to_plain
from jaxglmm.storage.structures import structure_from_plain, structure_to_plain
from jaxglmm.tables.columns import Column

Plain = dict[str, Any]


def to_plain(design: Design, encoder: Encoder) -> tuple[Plain, dict[str, np.ndarray]]:
    """What JSON can hold, and the arrays that it names. Their names all start with "design_"."""
    writer = _Writer()
    plain = {
        "groups": [writer.group(group) for group in design.groups],
        "responses": [writer.response(response) for response in design.responses],
        "recipes": [writer.recipe(encoder.recipes[response.name]) for response in design.responses],
        "references": {
            response.name: writer.reference(reference_of(encoder, response, "Saved fits"))
            for response in design.responses
            if has_reference(encoder, response.name)
        },
    }
    if subjects := _subjects(design, encoder):
        plain["subjects"] = {
            response: {name: writer.column(column) for name, column in columns.items()}
            for response, columns in subjects.items()
        }
    return plain, writer.arrays


def _subjects(design: Design, encoder: Encoder) -> dict[str, dict[str, Column]]:
    """The columns that name errors' subjects, in each response that has them."""
    names = [response.errors.subject_name for response in design.responses if response.errors]
    found = {
        response: {name: table[name].coded() for name in names if name in table}
        for response, table in encoder.tables.items()
    }
    return {response: columns for response, columns in (encoder.subjects | found).items() if columns}


def from_plain(
    plain: Plain,
    arrays: Mapping[str, np.ndarray],
    families: Mapping[str, Family] | None = None,
    structures: Mapping[str, Structure] | None = None,
) -> tuple[Design, Encoder]:
    """The reverse of `to_plain`. A user's own families and structures are passed back in, by their names.

    A family may also go by the name of its response.
    """
    reader = _Reader(arrays, families or {}, structures or {})
    try:
        groups = {group.name: group for group in map(reader.group, plain["groups"])}
        responses = tuple(reader.response(response, groups) for response in plain["responses"])
        recipes = {
            response.name: reader.recipe(recipe)
            for response, recipe in zip(responses, plain["recipes"], strict=True)
        }
        references = {name: reader.reference(saved) for name, saved in plain.get("references", {}).items()}
        subjects = reader.subjects(plain.get("subjects", {}), responses)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise InputError(f"The saved model is damaged ({type(error).__name__}: {error}).") from error
    return Design(responses, tuple(groups.values())), Encoder(recipes, groups, {}, references, subjects)


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def array(self, values: np.ndarray) -> str:
        key = f"design_{len(self.arrays)}"
        self.arrays[key] = values
        return key

    def group(self, group: Group) -> Plain:
        return {
            "name": group.name,
            "levels": index_to_plain(group.levels, self.array),
            "dimensions": list(group.dimensions),
            "structure": structure_to_plain(unstructured() if group.distribution else group.structure),
            "positions": self.array(group.positions),
            "level_covariance": None,
            **({"distribution": self.distribution(group.distribution)} if group.distribution else {}),
        } | {
            key: self.array(value) if isinstance(value, np.ndarray) else index_to_plain(value, self.array)
            for key, value in group.prior.saved().items()
        }

    def distribution(self, family: Family) -> Plain:
        names = [parameter.name for parameter in family.parameters]
        return {"name": family.name, "builtin": is_named(family), "parameters": names}

    def response(self, response: ResponseArrays) -> Plain:
        family, predictors = response.family, response.predictors
        return {
            "name": response.name,
            "family": {
                "name": family.name,
                "link": family.link,
                "builtin": family.is_builtin,
                "parameters": [parameter.name for parameter in family.parameters],
                "predictors": list(family.predictors),
                "vector": family.vector,
            },
            "y": self.array(response.y),
            "weights": self.array(response.weights),
            "index": index_to_plain(predictors.index, self.array),
            "X": self.matrix(predictors.X),
            "offset": self.array(predictors.offset),
            "memberships": [
                {"group": name, "levels": self.array(part.levels), "values": self.array(part.values)}
                | ({} if part.targets is None else {"targets": self.array(part.targets)})  # not in format 1
                for name, part in predictors.memberships.items()
            ],
            "columns": {name: self.array(values) for name, values in predictors.columns.items()},
            "parameter_designs": {name: self.matrix(X) for name, X in predictors.parameter_designs.items()},
            "parameter_offsets": {
                name: self.array(part) for name, part in predictors.parameter_offsets.items()
            },
            "errors": None if response.errors is None else self.errors(response.errors),
            "outcome_labels": [label_to_plain(label) for label in response.outcome_labels],
            "n_dropped": response.n_dropped,
            **({} if response.whole is None else {"whole": [response.n_rows, response.total_weight]}),
            "aliased": list(response.aliased),
        }

    def matrix(self, matrix: ModelMatrix) -> Plain:
        values = self.array(matrix.dense())
        return {"values": values, "names": list(matrix.names), "terms": list(matrix.terms)}

    def errors(self, errors: ErrorLayout) -> Plain:
        plain: Plain = {
            "structure": structure_to_plain(errors.structure),
            "subject_name": errors.subject_name,
            "subjects": self.array(errors.subjects),
            "visits": self.array(errors.visits),
            "visit_labels": list(errors.visit_labels),
            "positions": self.array(errors.positions),
        }
        if errors.times is not None:  # not in format 1
            plain["times"] = self.array(errors.times)
        if errors.strata is not None:
            plain |= {"strata": self.array(errors.strata), "stratum_labels": list(errors.stratum_labels)}
        return plain | ({"is_correlation": True} if errors.is_correlation else {})

    def reference(self, reference: Reference) -> Plain:
        return {
            "values": {name: index_to_plain(values, self.array) for name, values in reference.values.items()},
            "ranges": reference.ranges,
            "aliases": {name: self.array(matrix) for name, matrix in reference.aliases.items()},
            "means": reference.means,
            "cells": {name: self.array(codes.to_numpy()) for name, codes in reference.cells.items()},
        }

    def column(self, column: Column) -> Plain:
        return {"labels": index_to_plain(column.labels, self.array), "codes": self.array(column.values)}

    def recipe(self, recipe: Recipe) -> Plain:
        specification, memory = recipe.specification, recipe.memory
        scope = {"dot_columns": specification.scope.dot_columns, "constants": specification.scope.constants}
        return {
            "formula": specification.formula,
            "matrix_names": list(specification.matrix_names),
            "offset": specification.offset,
            "columns": {
                name: {"column": source} if isinstance(source, str) else {"constant": repr(source)}
                for name, source in specification.columns.items()
            },
            "parameter_formulas": dict(specification.parameter_formulas),
            "ordinal": specification.ordinal,
            "categories": list(specification.categories),
            "vector": specification.vector,
            "levels": {text: index_to_plain(levels, self.array) for text, levels in memory.levels.items()},
            "transforms": dict(memory.transforms),
            "dropped": list(recipe.dropped),
            "dropped_by_parameter": {key: list(names) for key, names in recipe.dropped_by_parameter.items()},
            "placements": [[placement.group, list(placement.dimensions)] for placement in recipe.placements],
            **{key: list(names) for key, names in scope.items() if names},  # not in format 1
        }


class _Reader:
    def __init__(
        self,
        arrays: Mapping[str, np.ndarray],
        families: Mapping[str, Family],
        structures: Mapping[str, Structure],
    ) -> None:
        self.arrays, self.families, self.structures = arrays, families, structures

    def array(self, key: str, *shape: int) -> np.ndarray:
        values = np.asarray(self.arrays[key])
        if values.dtype.kind not in "biuf" or (shape and values.shape != shape):
            raise ValueError(f"the array {key} has the wrong type or shape")
        return values

    def positions(self, key: str, count: int) -> np.ndarray:
        """In time, or with a column for each coordinate."""
        return self.array(key, count, *self.array(key).shape[1:2])

    def codes(self, key: str, allowed: range, *shape: int) -> np.ndarray:
        """Kernels would clamp a code that is out of range, and give a wrong number in silence."""
        codes = self.array(key, *shape)
        if codes.dtype.kind != "i" or (
            codes.size and (int(codes.min()) not in allowed or int(codes.max()) not in allowed)
        ):
            raise ValueError(f"the array {key} has codes out of range")
        return codes

    def group(self, plain: Plain) -> Group:
        levels, dimensions = index_from_plain(plain["levels"], self.array), tuple(plain["dimensions"])
        positions = self.positions(plain["positions"], len(dimensions))
        structure = structure_from_plain(plain["structure"], self.structures)
        group = Group(plain["name"], levels, dimensions, structure, positions, self.prior(plain, levels))
        return with_distribution(group, plain.get("distribution") and self.distribution(plain))

    def distribution(self, group: Plain) -> Family | None:
        saved, subject = group["distribution"], f"The effect_distribution of {group['name']!r}"
        name = saved["name"]
        if (given := name if saved["builtin"] else self.families.get(name)) is None:
            raise InputError(
                f"{subject} is a family of your own, which a file cannot hold. Pass it back in, as in "
                f"families={{{name!r}: ...}}."
            )
        family = distribution_of(given, subject)
        if family is None or [parameter.name for parameter in family.parameters] != saved["parameters"]:
            raise InputError(
                f"{subject} had the parameters {saved['parameters']}. Pass the one that was fitted."
            )
        return family

    def prior(self, plain: Plain, levels: Any) -> LevelPrior:
        size = len(levels)
        if "parents" in plain:
            return checked_pedigree(self.codes(plain["parents"], range(UNKNOWN, size), size, 2), levels)
        if "sites" in plain:
            return SpatialLevels(index_from_plain(plain["sites"], self.array))
        known = plain["level_covariance"]
        return INDEPENDENT if known is None else KnownLevels(self.array(known, size, size))

    def response(self, plain: Plain, groups: Mapping[str, Group]) -> ResponseArrays:
        index = index_from_plain(plain["index"], self.array)
        rows, family = len(index), self.family(plain)
        shape = (rows, len(plain["outcome_labels"])) if family.vector else (rows,)
        predictors = Predictors(
            index=index,
            X=self.matrix(plain["X"], rows),
            offset=self.array(plain["offset"], rows),
            memberships={
                part["group"]: self.membership(part, groups[part["group"]], rows, family)
                for part in plain["memberships"]
            },
            columns={
                name: self.array(key, *shape) if name == OBSERVED else self.array(key, rows)
                for name, key in plain["columns"].items()
            },
            parameter_designs={name: self.matrix(X, rows) for name, X in plain["parameter_designs"].items()},
            parameter_offsets={
                name: self.array(key, rows) for name, key in plain.get("parameter_offsets", {}).items()
            },
        )
        y = self.array(plain["y"], *shape)
        return ResponseArrays(
            name=plain["name"],
            family=traced(family, y, predictors.columns),
            y=y,
            weights=self.array(plain["weights"], rows),
            predictors=predictors,
            errors=None if plain["errors"] is None else self.errors(plain["errors"], rows),
            outcome_labels=tuple(map(label_from_plain, plain["outcome_labels"])),
            n_dropped=int(plain["n_dropped"]),
            aliased=tuple(plain["aliased"]),
            whole=Totals(int(plain["whole"][0]), float(plain["whole"][1]), int(plain["n_dropped"]))
            if "whole" in plain
            else None,
        )

    def family(self, response: Plain) -> Family:
        saved, columns = response["family"], response["columns"]
        name = saved["name"]
        if saved["builtin"]:
            family = lookup(name, saved["link"] or None)
        elif (given := self.families.get(response["name"], self.families.get(name))) is not None:
            family = lookup(given, None)
        else:
            raise InputError(
                f"The response {response['name']!r} has a family of your own, which a file cannot hold. "
                f"Pass it back in, as in families={{{name!r}: ...}}. A built-in family with a link of your "
                "own comes from jaxglmm.families.lookup(name, link)."
            )
        if family.has_categories:
            family = family.for_outcomes(len(response["outcome_labels"]))
        if held := tuple(parameter.name for parameter in family.parameters if parameter.name in columns):
            family = family.holding(held)
        parameters = [parameter.name for parameter in family.parameters]
        has_other_data = columns.keys() - family.columns
        is_vector = saved.get("vector", False)
        has_other_y = family.vector != is_vector or (family.has_mask and OBSERVED not in columns)
        if parameters != saved["parameters"] or family.link != saved["link"] or has_other_data or has_other_y:
            raise InputError(
                f"The family {family.name!r} is not the one that {response['name']!r} was fitted with: "
                f"{name!r}, with the link {saved['link']!r}, the parameters {saved['parameters']} and the "
                f"data {list(columns)}{', and with vector=True' * is_vector}."
            )
        return family.with_predictors(saved.get("predictors", ()))

    def matrix(self, plain: Plain, rows: int) -> DenseMatrix:
        names = tuple(plain["names"])
        return DenseMatrix(self.array(plain["values"], rows, len(names)), names, tuple(plain["terms"]))

    def membership(self, plain: Plain, group: Group, rows: int, family: Family) -> Membership:
        roles = self.array(plain["levels"]).shape[1]
        levels = self.codes(plain["levels"], range(ABSENT, len(group.levels)), rows, roles)
        k, predictors = len(group.dimensions), range(1 + len(family.predictors))
        targets = self.codes(plain["targets"], predictors, k) if "targets" in plain else None
        return Membership(levels, self.array(plain["values"], rows, roles, k), targets)

    def errors(self, plain: Plain, rows: int) -> ErrorLayout:
        labels = tuple(plain["visit_labels"])
        positions = self.positions(plain["positions"], len(labels))
        subjects = self.codes(plain["subjects"], range(rows), rows)
        arms = tuple(plain.get("stratum_labels", ()))
        return ErrorLayout(
            structure=structure_from_plain(plain["structure"], self.structures),
            subject_name=plain["subject_name"],
            subjects=subjects,
            visits=self.codes(plain["visits"], range(len(labels)), rows),
            visit_labels=labels,
            positions=positions,
            times=self.array(plain["times"], rows, *positions.shape[1:]) if "times" in plain else None,
            strata=self.codes(plain["strata"], range(len(arms)), subjects.max() + 1) if arms else None,
            stratum_labels=arms,
            is_correlation=bool(plain.get("is_correlation")),
        )

    def reference(self, plain: Plain) -> Reference:
        return Reference(
            {name: index_from_plain(values, self.array) for name, values in plain["values"].items()},
            {name: float(size) for name, size in plain["ranges"].items()},
            {name: self.array(key) for name, key in plain["aliases"].items()},
            {name: float(mean) for name, mean in plain.get("means", {}).items()},
            pd.DataFrame({name: self.array(key) for name, key in plain.get("cells", {}).items()}),
        )

    def subjects(self, plain: Plain, responses: tuple[ResponseArrays, ...]) -> dict[str, dict[str, Column]]:
        found: dict[str, dict[str, Column]] = {response.name: {} for response in responses}
        for response in responses:
            for name, column in plain.get(response.name, {}).items():
                labels = index_from_plain(column["labels"], self.array)
                codes = self.codes(column["codes"], range(ABSENT, len(labels)), len(response.y))
                found[response.name][name] = Column(name, codes, codes == ABSENT, labels)
        if not plain and len(responses) == 1 and (errors := responses[0].errors):
            # Formats 1 and 2 lack the labels. Without them, subjects cannot be matched across responses.
            name, codes = errors.subject_name, errors.subjects
            labels = pd.Index([f"#{code + 1}" for code in range(codes.max() + 1)])
            found[responses[0].name][name] = Column(name, codes, codes == ABSENT, labels)
        return found

    def recipe(self, plain: Plain) -> Recipe:
        specification = Specification(
            formula=plain["formula"],
            matrix_names=tuple(plain["matrix_names"]),
            offset=plain["offset"],
            columns={
                name: source["column"] if "column" in source else float(source["constant"])
                for name, source in plain["columns"].items()
            },
            parameter_formulas=dict(plain["parameter_formulas"]),
            ordinal=bool(plain["ordinal"]),
            scope=Scope(tuple(plain.get("dot_columns", ())), tuple(plain.get("constants", ()))),
            categories=tuple(map(str, plain.get("categories", ()))),
            vector=bool(plain.get("vector")),
        )
        for text in filter(None, [specification.formula, *specification.parameter_formulas.values()]):
            # So that an invalid formula is refused on loading, and not at the first prediction.
            parse_formula(text, specification.scope)
        levels = {text: index_from_plain(part, self.array) for text, part in plain["levels"].items()}
        return Recipe(
            specification,
            Memory(levels, dict(plain["transforms"])),
            tuple(plain["dropped"]),
            {name: tuple(names) for name, names in plain["dropped_by_parameter"].items()},
            tuple(Placement(group, tuple(dimensions)) for group, dimensions in plain["placements"]),
        )
