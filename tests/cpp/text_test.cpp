#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <zlib.h>

#include <csignal>
#include <filesystem>
#include <fstream>
#include <iterator>
#include <tuple>

#include "word2vec/text/output.h"
#include "word2vec/text/tokens.h"
#include "word2vec/text/vocabulary.h"

namespace sampled::text {
namespace {

namespace fs = std::filesystem;
using namespace std::string_literals;
using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;
using Tokens = std::vector<std::string>;

std::string error_of(const std::function<void()>& action) {
  try {
    action();
  } catch (const std::runtime_error& error) {
    return error.what();
  }
  return "no error";
}

std::string utf16(std::u16string_view text, bool big_endian) {
  std::string bytes;
  for (const char16_t unit : text) {
    bytes.push_back(static_cast<char>(big_endian ? unit >> 8 : unit));
    bytes.push_back(static_cast<char>(big_endian ? unit : unit >> 8));
  }
  return bytes;
}

std::string repeat(const std::string& text, int times) {
  std::string result;
  for (int i = 0; i < times; ++i) {
    result += text;
  }
  return result;
}

class Files : public testing::Test {
 protected:
  Files() { EXPECT_NE(mkdtemp(folder.data()), nullptr); }
  ~Files() override { fs::remove_all(folder); }

  std::string save(const std::string& bytes, const std::string& name = "text") {
    std::string path = folder + "/" + name;
    std::ofstream(path, std::ios::binary) << bytes;
    return path;
  }

  static std::string load(const std::string& path) {
    std::ifstream stream(path, std::ios::binary);
    return {std::istreambuf_iterator<char>(stream), {}};
  }

  std::string gzipped(const std::string& bytes) {
    const std::string path = folder + "/packed";
    gzFile file = gzopen(path.c_str(), "wb");
    gzwrite(file, bytes.data(), bytes.size());
    gzclose(file);
    return load(path);
  }

  static Tokens read_files(const Tokens& paths, const std::string& encoding = "") {
    Tokens tokens;
    read_tokens(paths, {.encoding = encoding}, [&](std::string_view token) { tokens.emplace_back(token); });
    return tokens;
  }

  Tokens read(const std::string& bytes, const std::string& encoding = "") {
    return read_files({save(bytes)}, encoding);
  }

  std::string refusal(const std::string& bytes, const std::string& encoding = "") {
    return error_of([&] { read(bytes, encoding); });
  }

  [[nodiscard]] auto file_count() const { return std::distance(fs::directory_iterator(folder), {}); }

  std::string folder = testing::TempDir() + "text_test_XXXXXX";
};

TEST(Tokenize, SplitsProseIntoLowerCaseWords) {
  EXPECT_THAT(tokenize("\"Don't--_go_, Mr. O’Neil's 3.5 new_york 7.Then'", {}),
              ElementsAre("don't", "go", "mr", "o'neil's", "3.5", "new_york", "7", "then"));
  EXPECT_THAT(tokenize("STRAẞE ΟΔΟΣ Мир ﬁn Ｗide co\u00adop\u200e", {}),
              ElementsAre("straße", "οδος", "мир", "fin", "wide", "coop"));
}

TEST(Tokenize, KeepsTheSpelling) {
  for (const char* word : {"maße", "λόγος", "می\u200cروم", "ශ්\u200dරී", "हिन्दी", "น้ำ", "µm"}) {
    EXPECT_THAT(tokenize(word, {}), ElementsAre(word));
  }
}

TEST(Fold, JoinsTheSpellingsOfAWordAndLeavesSymbols) {
  EXPECT_THAT(
      (Tokens{fold("Queen"), fold("Straße"), fold("λόγος"), fold("a\u200cb"), fold("…"), fold("\xe9")}),
      ElementsAre("queen", "strasse", "λόγοσ", "ab", "…", "\xe9"));
}

TEST(Tokenize, SplitsScriptsThatWriteNoSpaces) {
  EXPECT_THAT(tokenize("我们喜欢音乐。ภาษาไทย", {}), ElementsAre("我们", "喜欢", "音乐", "ภาษา", "ไทย"));
}

TEST(Tokenize, KeepsPunctuationOnRequest) {
  EXPECT_THAT(tokenize("Yes, it's 5.\n\n“No’”", {.keep_punctuation = true}),
              ElementsAre("yes", ",", "it's", "5", ".", "\n", "“", "no", "'", "”"));
}

TEST(Tokenize, LeavesPreparedTokensAlone) {
  EXPECT_THAT(tokenize(" <unk> N\tU.S.\u00a0's Cafe\u0301 我们喜欢", {.tokenize = Tokenize::kWhitespace}),
              ElementsAre("<unk>", "N", "U.S.", "'s", "Café", "我们喜欢"));
}

TEST(Tokenize, SplitsListsAtCommas) {
  EXPECT_THAT(tokenize("12,345; Ice  cream ,,\"a, b\"\t5\" nail\n\"x\ny,z", {.tokenize = Tokenize::kCommas}),
              ElementsAre("12", "345", "Ice_cream", "a_b", "5_nail", "\n", "x", "\n", "y", "z"));
}

TEST(Tokenize, RefusesInvalidUtf8) {
  // Cut short, without a first byte, longer than needed, a surrogate, and past the last character.
  for (const char* bytes : {"caf\xe9", "\x80", "\xc0\xaf", "\xed\xa0\x80", "\xf4\x90\x80\x80"}) {
    EXPECT_THAT(error_of([&] { tokenize(bytes, {}); }), HasSubstr("not UTF-8"));
  }
}

TEST_F(Files, EveryFormOfATextGivesTheSameTokens) {
  const std::string plain = "Le café\nl’été fini\n";
  for (const std::string& form :
       {plain, "\ufeff" + plain, gzipped(plain), gzipped("Le ca") + gzipped("") + gzipped("fé\nl’été fini"),
        "Le café\r\nl’été fini\r\n"s, "Le café\rl’été fini"s, "\n Le\tcafé \n\n\nl'été\u00a0fini\n\x1a"s,
        "Le cafe\u0301\nl’e\u0301te\u0301 fini\n"s, utf16(u"\ufeffLe café\nl’été fini", false),
        gzipped(utf16(u"\ufeffLe café\nl’été fini", true))}) {
    EXPECT_THAT(read(form), ElementsAre("le", "café", "\n", "l'été", "fini", "\n")) << form;
  }
}

TEST_F(Files, WordsAndLinesDoNotRunAcrossFiles) {
  EXPECT_THAT(read_files({save("a b", "1"), save("c", "2")}), ElementsAre("a", "b", "\n", "c", "\n"));
}

TEST_F(Files, ALongLineKeepsItsWordsWhole) {
  // An odd period puts the ends of blocks at different places in the word.
  const Tokens tokens = read(repeat("é’𐐨a ", 150'000));
  EXPECT_EQ(tokens.size(), 150'001);
  EXPECT_EQ(std::ranges::count(tokens, "é'𐐨a"), 150'000);
}

TEST_F(Files, AnyOtherEncodingMustBeNamed) {
  for (const auto& [bytes, encoding, word] : {std::tuple{"caf\xe9"s, "latin-1", "café"},
                                              {"ma\xb3y", "windows-1250", "mały"},
                                              {"\xe2\xee\xe4\xe0", "cp1251", "вода"},
                                              {"\xf9\xec\xe5\xed", "windows-1255", "שלום"},
                                              {"\x83\x65\x83\x58\x83\x67", "shift_jis", "テスト"},
                                              {"\xce\xd2\xc3\xc7", "GB18030", "我们"}}) {
    EXPECT_THAT(refusal(repeat("plain\n", 50'000) + bytes),
                AllOf(HasSubstr("line 50001"), HasSubstr("--encoding")));
    EXPECT_THAT(read(bytes, encoding), ElementsAre(word, "\n"));
    // An odd period puts the ends of blocks inside characters.
    EXPECT_EQ(std::ranges::count(read(repeat(bytes + (bytes.size() % 2 == 0 ? " " : "  "), 99'000), encoding),
                                 word),
              99'000);
  }
  EXPECT_THAT(refusal("text", "klingon"), HasSubstr("klingon is unknown"));
}

TEST_F(Files, AByteOrderMustBeMarkedOrNamed) {
  for (const bool big_endian : {false, true}) {
    const std::string bytes = utf16(u"a мир", big_endian);
    EXPECT_THAT(refusal(bytes), AllOf(HasSubstr("zero bytes"), HasSubstr("--encoding")));
    EXPECT_THAT(refusal(bytes, "utf-16"), HasSubstr("utf-16le or utf-16be"));
    EXPECT_THAT(read(bytes, big_endian ? "UTF-16BE" : "utf_16le"), ElementsAre("a", "мир", "\n"));
    EXPECT_THAT(read(utf16(u"\ufeff", big_endian) + bytes, "utf-16"), ElementsAre("a", "мир", "\n"));
  }
  EXPECT_THAT(read("\377\376\0\0a\0\0\0"s), ElementsAre("a", "\n"));
  EXPECT_THAT(read("\ufeffcafé", "windows-1252"), ElementsAre("café", "\n"));
}

TEST_F(Files, EveryByteOfAGzipFileBelongsToASoundMember) {
  const std::string first = gzipped(repeat("one two\n", 50'000));
  const std::string second = gzipped("three four\n");
  EXPECT_EQ(read(first + second).size(), 150'003);
  for (const std::string& rest :
       {"xx" + second.substr(2), std::string(second.size(), '\0'), second.substr(0, 1),
        second.substr(0, second.size() - 1), second.substr(0, second.size() - 8) + "12345678"}) {
    EXPECT_THAT(refusal(first + rest), HasSubstr("damaged gzip"));
  }
}

TEST_F(Files, DamageIsReplacedAndCountedOnRequest) {
  const std::string damaged = "ми\xd1\n" + repeat("мир\n", 50'000) + "да\xd0";
  EXPECT_THAT(refusal(damaged), AllOf(HasSubstr("line 1."), HasSubstr("--errors replace")));
  Vocabulary seen;
  testing::internal::CaptureStderr();
  read_tokens({save(damaged)}, {.replace_errors = true}, [&](std::string_view token) { seen.add(token); });
  EXPECT_THAT(testing::internal::GetCapturedStderr(), HasSubstr("replaced: 2."));
  EXPECT_THAT(seen.words(), ElementsAre("ми", "\n", "мир", "да"));
  EXPECT_THAT(seen.counts(), ElementsAre(1, 50'002, 50'000, 1));
}

TEST_F(Files, DamagedFilesAreRefused) {
  EXPECT_THAT(refusal("café été\ncaf\xe9"), HasSubstr("not UTF-8 text at line 2"));
  EXPECT_THAT(refusal("café\ncaf\xe9"), HasSubstr("not UTF-8 text at line 2"));
  EXPECT_THAT(refusal("caf\xe9", "utf8"), HasSubstr("not utf8"));
  EXPECT_THAT(refusal(utf16(u"\ufeffodd", false) + "x"), HasSubstr("not UTF-16LE"));
  EXPECT_THAT(refusal(gzipped("some words to pack").substr(0, 20)), HasSubstr("damaged gzip"));
}

TEST_F(Files, WhatIsNotTextIsRefused) {
  EXPECT_THAT(refusal(""), HasSubstr("is empty"));
  EXPECT_THAT(refusal(" \n...\n"), HasSubstr("no words"));
  EXPECT_THAT(refusal("\177ELF\2\1\1\0\0\0\0\xff"s), HasSubstr("binary"));
  EXPECT_THAT(refusal("\3757zXZ\0"s), HasSubstr("xz"));
  EXPECT_THAT(error_of([&] { read_files({folder + "/none"}); }), HasSubstr("none cannot be read"));
  EXPECT_THAT(error_of([&] { read_files({folder}); }), HasSubstr("directory"));
}

TEST(Vocabulary, SortsByFallingCountThenByBytes) {
  Vocabulary vocabulary;
  for (const char* word : {"rare", "b", "a", "top", "top", "a", "b", "top"}) {
    vocabulary.add(word);
  }
  EXPECT_THAT(vocabulary.sort(2), ElementsAre(Vocabulary::kMissing, 2, 1, 0));
  EXPECT_THAT(vocabulary.words(), ElementsAre("top", "a", "b"));
  EXPECT_THAT(vocabulary.counts(), ElementsAre(3, 2, 2));
  EXPECT_EQ(vocabulary.find("b"), 2);
  EXPECT_EQ(vocabulary.find("rare"), Vocabulary::kMissing);
}

TEST(Vocabulary, KeepsItsIdsAsItGrows) {
  Vocabulary vocabulary;
  for (int i = 0; i < 2000; ++i) {
    ASSERT_EQ(vocabulary.add(std::to_string(i % 1000)), i % 1000);
  }
}

TEST(Vocabulary, TellsApartWordsThatDifferInOneByteOrInLength) {
  Vocabulary vocabulary;
  for (std::size_t length = 0; length <= 10; ++length) {
    for (std::size_t changed = 0; changed <= length; ++changed) {
      const std::int32_t next_id = vocabulary.size();
      EXPECT_EQ(vocabulary.add((std::string(changed, 'a') + 'b' + std::string(10, 'a')).substr(0, length)),
                next_id);
    }
  }
}

TEST_F(Files, ReplacingKeepsLinksAndPermissions) {
  const std::string path = save("old");
  fs::permissions(path, fs::perms::owner_read | fs::perms::owner_write);
  fs::create_symlink("text", folder + "/link");
  check_writable(path);
  EXPECT_EQ(load(path), "old");
  replace_file(folder + "/link", [](std::ostream& stream) { stream << "new"; });
  EXPECT_EQ(load(path), "new");
  EXPECT_EQ(fs::status(path).permissions(), fs::perms::owner_read | fs::perms::owner_write);
  EXPECT_EQ(file_count(), 2);
}

TEST_F(Files, AFailedOrInterruptedWriteLeavesTheOldFile) {
  const std::string path = save("old");
  const auto failing = [](std::ostream& stream) { (stream << "half").setstate(std::ios::badbit); };
  const auto interrupted = [](std::ostream& stream) {
    stream << "half" << std::flush;
    std::raise(SIGTERM);
  };
  EXPECT_THAT(error_of([&] { replace_file(path, failing); }), HasSubstr("cannot be written"));
  EXPECT_EQ(file_count(), 1);
  EXPECT_EXIT(replace_file(path, interrupted), testing::KilledBySignal(SIGTERM), "");
  EXPECT_EQ(load(path), "old");
}

TEST(ReplaceFile, ReportsAFullDiskOnlyAfterTheWriterIsDone) {
  const auto write = [](std::ostream& stream) { EXPECT_TRUE(stream << std::string(1 << 20, 'a') << 'b'); };
  EXPECT_THAT(error_of([&] { replace_file("/dev/full", write); }), HasSubstr("No space left"));
}

TEST_F(Files, AnUnwritableOutputIsFoundEarly) {
  EXPECT_THAT(error_of([&] { check_writable(folder + "/none/out"); }), HasSubstr("No such file"));
  EXPECT_THAT(error_of([&] { check_writable(folder); }), HasSubstr("directory"));
}

}  // namespace
}  // namespace sampled::text
