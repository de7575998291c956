<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:for-each select="//section | //i">
      <from>
        <ancestor count="{count(ancestor::node())}" nearest="{name(ancestor::*[1])}" first="{name(ancestor::*)}"/>
        <ancestor-or-self count="{count(ancestor-or-self::node())}" nearest="{name(ancestor-or-self::*[1])}" first="{name(ancestor-or-self::*)}"/>
        <attribute count="{count(attribute::node())}" nearest="{name(attribute::*[1])}" first="{name(attribute::*)}"/>
        <child count="{count(child::node())}" nearest="{name(child::*[1])}" first="{name(child::*)}"/>
        <descendant count="{count(descendant::node())}" nearest="{name(descendant::*[1])}" first="{name(descendant::*)}"/>
        <descendant-or-self count="{count(descendant-or-self::node())}" nearest="{name(descendant-or-self::*[1])}" first="{name(descendant-or-self::*)}"/>
        <following count="{count(following::node())}" nearest="{name(following::*[1])}" first="{name(following::*)}"/>
        <following-sibling count="{count(following-sibling::node())}" nearest="{name(following-sibling::*[1])}" first="{name(following-sibling::*)}"/>
        <parent count="{count(parent::node())}" nearest="{name(parent::*[1])}" first="{name(parent::*)}"/>
        <preceding count="{count(preceding::node())}" nearest="{name(preceding::*[1])}" first="{name(preceding::*)}"/>
        <preceding-sibling count="{count(preceding-sibling::node())}" nearest="{name(preceding-sibling::*[1])}" first="{name(preceding-sibling::*)}"/>
        <self count="{count(self::node())}" nearest="{name(self::*[1])}" first="{name(self::*)}"/>
      </from>
    </xsl:for-each>
  </xsl:template>
</xsl:stylesheet>
