//! Every snippet in the README and the manual is compiled, parsed or run.

use crate::support::*;
use puresine_flowgraphs::Spec;
use std::path::PathBuf;

fn files_in(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(repository(folder))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.extension().is_some_and(|found| found == extension))
        .collect()
}

/// Each page's blocks in `language`.
fn snippets(language: &str) -> Vec<Vec<String>> {
    let blocks = |page: PathBuf| {
        let text = std::fs::read_to_string(page).unwrap();
        let fenced: Vec<_> = text
            .split("```")
            .skip(1)
            .step_by(2)
            .map(|block| block.split_once('\n').unwrap())
            .collect();
        assert!(
            fenced
                .iter()
                .all(|block| ["rust", "toml", "sh", "text"].contains(&block.0))
        );
        fenced
            .iter()
            .filter(|block| block.0 == language)
            .map(|block| block.1.to_owned())
            .collect()
    };
    let pages: Vec<Vec<String>> = files_in("docs", "md")
        .into_iter()
        .chain([repository("README.md")])
        .map(blocks)
        .collect();
    assert!(pages.iter().any(|page| !page.is_empty()));
    pages
}

fn is_part_of(snippet: &str, files: &[PathBuf]) -> bool {
    let squeezed = |text: &str| text.split_whitespace().collect::<String>();
    files
        .iter()
        .any(|file| squeezed(&std::fs::read_to_string(file).unwrap()).contains(&squeezed(snippet)))
}

#[test]
fn rust_and_toml_snippets_are_parts_of_examples_that_are_tested() {
    snippets("rust").concat().iter().for_each(|snippet| {
        assert!(
            is_part_of(snippet, &files_in("examples", "rs")),
            "{snippet}"
        )
    });
    snippets("toml").concat().iter().for_each(|snippet| {
        assert!(
            is_part_of(snippet, &files_in("examples/specs", "toml")),
            "{snippet}"
        )
    });
}

#[cfg(unix)]
#[test]
fn each_pages_commands_run_in_order() {
    for page in snippets("sh") {
        let sandbox = Sandbox::new();
        std::os::unix::fs::symlink(repository("examples"), sandbox.path("examples")).unwrap();
        for line in page
            .concat()
            .lines()
            .map(|line| line.split(" #").next().unwrap().trim())
        {
            match line
                .strip_prefix("puresine ")
                .or(line.strip_prefix("cargo run --release -- "))
            {
                Some(arguments) => drop(sandbox.run(arguments, 0)),
                // What builds or tests the project cannot run inside a test, so CI must run it.
                None => {
                    assert!(
                        is_part_of(
                            line,
                            &[repository(".ci/run"), repository("scripts/check-packages")]
                        ),
                        "{line}"
                    )
                }
            }
        }
    }
}

#[test]
fn the_manual_names_every_key_and_its_links_lead_somewhere() {
    fn check(value: &serde_json::Value, manual: &str) {
        for (key, value) in value
            .as_object()
            .into_iter()
            .flatten()
            .filter(|entry| entry.0 != "shapes")
        {
            assert!(
                manual.contains(&format!("`{key}`")) || manual.contains(&format!("{key}]")),
                "{key}"
            );
            check(value.get(0).unwrap_or(value), manual);
        }
    }
    let spec: Spec = example("isolated-branch");
    check(
        &serde_json::json!(spec),
        &std::fs::read_to_string(repository("docs/spec.md")).unwrap(),
    );
    for page in files_in("docs", "md")
        .into_iter()
        .chain([repository("README.md")])
    {
        let text = std::fs::read_to_string(&page).unwrap();
        let targets = text
            .split("](")
            .skip(1)
            .map(|rest| rest.split([')', '#']).next().unwrap());
        targets
            .filter(|target| !target.is_empty() && !target.starts_with("http"))
            .for_each(|target| assert!(page.with_file_name(target).exists(), "{target}"));
    }
}
